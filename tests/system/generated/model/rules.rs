//! The rules of deletion over rows in memory. It shares nothing with the planner, and favours being
//! obviously right over being fast.

mod owners;
mod protection;

use std::collections::{BTreeMap, BTreeSet};

use super::schema::{
    ACCOUNTS, DEFAULT_SETTING, Event, GRACE, History, Link, OnDelete, Row, SUBJECTS, Table,
    WORKSPACES,
};

type Set = BTreeSet<usize>;

#[derive(Clone)]
pub struct Model<'a> {
    tables: &'a [Table],
    pub rows: BTreeMap<usize, Row>,
    today: i64,
    /// Each with the day of its arrival.
    heard: Vec<(i64, Event)>,
    /// Subjects whose own erasure has begun.
    erasing: Set,
    /// Accounts that a workspace's erasure takes, each with that workspace.
    taken: BTreeMap<usize, usize>,
    pub erased: Set,
    /// Subjects whose ids have new owners, and the rows that were written for them before that.
    pub outlived: Set,
    pub late: Set,
}

impl<'a> Model<'a> {
    pub fn new(tables: &'a [Table], history: &History) -> Self {
        let rows = history.rows.iter().cloned().enumerate().collect();
        let (heard, erasing, taken, erased, outlived, late) = Default::default();
        Self { tables, rows, today: 0, heard, erasing, taken, erased, outlived, late }
    }

    /// Hears the day's events, and runs every job until nothing changes.
    pub fn live(&mut self, today: i64, events: &[Event]) {
        self.today = today;
        let accepted = Vec::from_iter(events.iter().filter(|event| !self.refuses(event)));
        self.heard.extend(accepted.iter().map(|event| (today, (*event).clone())));
        for event in accepted {
            if let Event::Request { subject, .. } | Event::EraseNow { subject } = *event
                && self.is_to_be_erased(subject, i64::MAX)
                && !self.has_begun(subject)
            {
                self.revoke(subject);
            }
        }
        self.erasing
            .extend(Vec::from_iter((0..SUBJECTS).filter(|row| self.is_to_be_erased(*row, today))));
        for workspace in self.erasing.clone().into_iter().filter(|subject| *subject < 2) {
            let accounts = self
                .reached_by_erasure(workspace)
                .into_iter()
                .filter(|row| self.rows[row].table == ACCOUNTS);
            self.taken.extend(Vec::from_iter(accounts.map(|account| (account, workspace))));
        }
        let protected = self.protected();
        self.until_stable(|model| {
            for subject in model.erasing.clone() {
                model.carry_out(&model.reached_by_erasure(subject), &protected, Some(subject));
            }
            for row in model.late.clone() {
                model.carry_out(&model.below(row, |row| model.yields(row)), &protected, None);
            }
            for row in model.all(|row| model.expires(row) && !protected.contains(&row)) {
                model.carry_out(&model.below(row, |_| true), &protected, None);
            }
            for row in model.all(|row| model.is_past(row, model.table(row).anonymize_after)) {
                model.rows.get_mut(&row).unwrap().is_anonymized |= !protected.contains(&row);
            }
        });
        for subject in self.erasing.clone() {
            let mut unheld = self.clone();
            unheld.carry_out(&self.reached_by_erasure(subject), &Set::new(), Some(subject));
            self.erased.extend((unheld.rows == self.rows).then_some(subject));
        }
        for (account, workspace) in self.taken.clone() {
            let is_done = self.erased.contains(&workspace) || !self.rows.contains_key(&account);
            self.erased.extend((is_done && !self.erasing.contains(&account)).then_some(account));
        }
    }

    pub fn request(&mut self, row: usize) {
        let protected = self.protected();
        self.until_stable(|model| {
            model.carry_out(&model.below(row, |row| model.yields(row)), &protected, None)
        });
    }

    /// Gives each subject that has gone an heir, with those of its children back that have gone too. Where no
    /// foreign key prevents it, every other one was written before the heir. Gives the new rows.
    pub fn reuse_ids(&mut self, history: &History) -> Vec<usize> {
        let mut new = Vec::new();
        for subject in Vec::from_iter(
            self.erased.iter().copied().filter(|subject| !self.rows.contains_key(subject)),
        ) {
            self.heard.retain(|(_, event)| event.subject() != Some(subject));
            self.taken.retain(|account, workspace| *account != subject && *workspace != subject);
            self.erasing.remove(&subject);
            self.outlived.insert(subject);
            let is_its = |(place, row): &(usize, &Row)| {
                *place == subject || *place >= SUBJECTS && row.parents.contains(&Some(subject))
            };
            for (place, row) in history.rows.iter().enumerate().filter(is_its) {
                if self.rows.contains_key(&place) {
                    continue;
                }
                let parents = Vec::from_iter(
                    row.parents.iter().map(|parent| parent.filter(|parent| *parent == subject)),
                );
                let links = self.tables[row.table]
                    .links
                    .iter()
                    .zip(&parents)
                    .filter(|(_, parent)| parent.is_some());
                let is_open = |(link, _): (&Link, _)| {
                    link.foreign_key.is_none() && link.on_delete == OnDelete::Delete
                };
                self.late.extend(
                    (place >= SUBJECTS && place % 2 == 0 && links.clone().all(is_open))
                        .then_some(place),
                );
                self.rows.insert(
                    place,
                    Row { parents, is_flagged: false, has_file: false, blob: None, ..row.clone() },
                );
                new.push(place);
            }
        }
        new
    }

    fn refuses(&self, event: &Event) -> bool {
        match *event {
            _ if event.subject().is_some_and(|subject| self.outlived.contains(&subject)) => true,
            Event::Request { subject, .. } | Event::EraseNow { subject } => {
                !self.rows.contains_key(&subject)
            }
            Event::Cancel { subject, .. } => self.has_begun(subject),
            _ => false,
        }
    }

    fn has_begun(&self, subject: usize) -> bool {
        self.erasing.contains(&subject) || self.taken.contains_key(&subject)
    }

    fn until_stable(&mut self, step: impl Fn(&mut Self)) {
        let mut before = BTreeMap::new();
        while std::mem::replace(&mut before, self.rows.clone()) != self.rows {
            step(self);
        }
    }

    /// No hold stands in the way, and nothing that lies between.
    fn revoke(&mut self, subject: usize) {
        for row in self.below(subject, |row| !self.is_foreign(row, subject)) {
            if self.table(row).is_credential {
                self.take(row);
            }
        }
    }

    /// Children that may lose a due parent do. `subject` is the one that is being erased, if any.
    fn carry_out(&mut self, due_rows: &Set, protected: &Set, subject: Option<usize>) {
        for &row in due_rows.iter().rev() {
            for (child, place, link) in self.children(row) {
                if !link.owns() && self.yields(child) && !protected.contains(&child) {
                    let is_spared = link.to != ACCOUNTS
                        && subject.is_some_and(|subject| self.is_foreign(child, subject));
                    let child = self.rows.get_mut(&child).unwrap();
                    child.parents[place] = None;
                    child.is_anonymized |= link.on_delete == OnDelete::Anonymize && !is_spared;
                }
            }
            if !protected.contains(&row) {
                self.take(row);
            }
        }
    }

    /// A due row goes once nothing links to it, and until then is a shell.
    fn take(&mut self, row: usize) {
        if self.children(row).is_empty() {
            self.rows.remove(&row);
        } else {
            let shell = self.rows.get_mut(&row).unwrap();
            (shell.is_anonymized, shell.has_file, shell.blob) = (true, false, None);
        }
    }

    fn is_to_be_erased(&self, row: usize, by: i64) -> bool {
        let is_cancelled = |asked| {
            self.events().any(|event| matches!(*event, Event::Cancel { subject, time } if subject == row && time >= asked))
        };
        self.heard.iter().any(|(day, event)| match *event {
            Event::EraseNow { subject } => subject == row,
            Event::Request { subject, time } => {
                subject == row && day + GRACE <= by && !is_cancelled(time)
            }
            _ => false,
        })
    }

    fn reached_by_erasure(&self, subject: usize) -> Set {
        let passes = |row| self.yields(row) && !self.is_foreign(row, subject);
        self.below_by(subject, passes, |child, link| !self.is_record(child, link, subject))
    }

    /// Due, with nothing below it that has to stay.
    fn expires(&self, top: usize) -> bool {
        let may_go = |&row: &usize| match (
            self.table(row),
            self.rows[&row].table == self.rows[&top].table,
        ) {
            (table, false) if table.immutable => false,
            (table, is_alike) if is_alike || table.delete_after.is_some() => self.is_due(row, true),
            _ => self.yields(row),
        };
        let below = || self.below(top, |_| true);
        self.is_due(top, true)
            && below().iter().all(may_go)
            && (self.is_due(top, false)
                || !below().into_iter().any(|row| self.has_child_abroad(row)))
    }

    /// With `by_tenants`, what workspaces have chosen or been ordered counts too.
    fn is_due(&self, row: usize, by_tenants: bool) -> bool {
        let choice = |workspace: usize| {
            let choices = self.events().filter_map(|event| match *event {
                Event::Choose { workspace: own, days, time } if own == workspace && by_tenants => {
                    Some((time, days))
                }
                _ => None,
            });
            choices.max().map_or(DEFAULT_SETTING, |(_, days)| days)
        };
        let table = self.table(row);
        let is_unclaimed = self.owners(row, WORKSPACES, true).is_empty();
        let periods = self.owners(row, WORKSPACES, false).into_iter().map(choice);
        let longest = periods.chain(is_unclaimed.then_some(DEFAULT_SETTING)).max();
        self.is_past(row, if table.by_setting { longest } else { table.delete_after })
            && self.is_past_floor(row)
            || self.is_past_order(row, by_tenants)
    }

    fn yields(&self, row: usize) -> bool {
        !self.table(row).immutable && (self.is_past_floor(row) || self.is_past_order(row, true))
    }

    fn is_past_floor(&self, row: usize) -> bool {
        self.table(row).floor.is_none() || self.is_past(row, self.table(row).floor)
    }

    fn is_past(&self, row: usize, period: Option<i64>) -> bool {
        // Day 0 is the first of a leap year, and no clock is from before the year before.
        let start = |clock| {
            if !self.table(row).counts_from_year_end {
                clock
            } else if clock < 0 {
                0
            } else {
                366
            }
        };
        self.rows[&row]
            .clock
            .map(start)
            .zip(period)
            .is_some_and(|(clock, period)| clock + period <= self.today)
    }

    /// The row and those that it reaches by `delete` links, through rows that pass.
    fn below(&self, row: usize, passes: impl Fn(usize) -> bool + Copy) -> Set {
        self.below_by(row, passes, |_, _| true)
    }

    fn below_by(
        &self,
        row: usize,
        passes: impl Fn(usize) -> bool + Copy,
        follows: impl Fn(usize, &Link) -> bool + Copy,
    ) -> Set {
        if !self.rows.contains_key(&row) || !passes(row) {
            return Set::new();
        }
        let children = self
            .children(row)
            .into_iter()
            .filter(|(child, _, link)| link.on_delete == OnDelete::Delete && follows(*child, link));
        children
            .flat_map(|(child, ..)| self.below_by(child, passes, follows))
            .chain([row])
            .collect()
    }

    /// Each child, with the place of its link and the link.
    fn children(&self, parent: usize) -> Vec<(usize, usize, &'a Link)> {
        let tables = self.tables;
        let links = self.rows.iter().flat_map(|(&child, row)| {
            let places =
                (0..row.parents.len()).filter(move |place| row.parents[*place] == Some(parent));
            places.map(move |place| (child, place, &tables[row.table].links[place]))
        });
        links.collect()
    }

    fn table(&self, row: usize) -> &'a Table {
        &self.tables[self.rows[&row].table]
    }

    fn all(&self, test: impl Fn(usize) -> bool) -> Set {
        self.rows.keys().copied().filter(|row| test(*row)).collect()
    }

    fn events(&self) -> impl Iterator<Item = &Event> {
        self.heard.iter().map(|(_, event)| event)
    }
}
