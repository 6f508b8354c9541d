//! The rules of deletion over rows in memory. It shares nothing with the planner, and favours being
//! obviously right over being fast. Times are whole days.

use std::collections::{BTreeMap, BTreeSet};

pub const WORKSPACES: usize = 0;
pub const ACCOUNTS: usize = 1;
/// Each history starts with two workspaces and two accounts.
pub const SUBJECTS: usize = 4;
pub const GRACE: i64 = 15;
pub const DEFAULT_SETTING: i64 = 50;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum OnDelete {
    Delete,
    Keep,
    Anonymize,
    Detach,
}

#[derive(Clone, Debug)]
pub struct Link {
    pub to: usize,
    pub on_delete: OnDelete,
    /// The foreign key's action, if there is one. It must make no difference.
    pub foreign_key: Option<&'static str>,
}

impl Link {
    pub fn owns(&self) -> bool {
        matches!(self.on_delete, OnDelete::Delete | OnDelete::Keep)
    }
}

#[derive(Clone, Debug, Default)]
pub struct Table {
    pub links: Vec<Link>,
    /// The link that leads to a row's workspace.
    pub via: Option<usize>,
    pub delete_after: Option<i64>,
    /// The workspace's setting takes the place of `delete_after`.
    pub by_setting: bool,
    pub anonymize_after: Option<i64>,
    pub floor: Option<i64>,
    pub immutable: bool,
    pub has_flag: bool,
}

/// Rows are named by their place in the history. Each comes after its parents.
#[derive(Clone, Debug, PartialEq)]
pub struct Row {
    pub table: usize,
    pub parents: Vec<Option<usize>>,
    pub clock: Option<i64>,
    pub is_flagged: bool,
    pub is_anonymized: bool,
}

/// `time` orders the events, and has nothing to do with when they arrive.
#[derive(Clone, Debug)]
pub enum Event {
    Request { subject: usize, time: u8 },
    Cancel { subject: usize, time: u8 },
    EraseNow { subject: usize },
    Hold { id: usize, row: usize, narrowed_to: Option<usize>, time: u8 },
    Release { id: usize, time: u8 },
    Choose { workspace: usize, days: i64, time: u8 },
}

#[derive(Clone, Debug)]
pub struct History {
    pub rows: Vec<Row>,
    pub phases: Vec<Vec<Event>>,
    /// A row whose deletion is asked for at the very end.
    pub request: Option<usize>,
}

type Set = BTreeSet<usize>;

#[derive(Clone)]
pub struct Model<'a> {
    tables: &'a [Table],
    pub rows: BTreeMap<usize, Row>,
    today: i64,
    /// Each with the day of its arrival.
    heard: Vec<(i64, Event)>,
    /// Subjects whose erasure has begun, and whether it has ended.
    pub erasures: BTreeMap<usize, bool>,
}

impl<'a> Model<'a> {
    pub fn new(tables: &'a [Table], history: &History) -> Self {
        let rows = history.rows.iter().cloned().enumerate().collect();
        Self { tables, rows, today: 0, heard: Vec::new(), erasures: BTreeMap::new() }
    }

    /// Hears the day's events, and runs every job until nothing changes.
    pub fn live(&mut self, today: i64, events: &[Event]) {
        self.today = today;
        let is_refused = |event: &&Event| matches!(event, Event::Request { subject, .. } | Event::EraseNow { subject } if !self.rows.contains_key(subject));
        let accepted: Vec<_> = events.iter().filter(|event| !is_refused(event)).collect();
        self.heard.extend(accepted.into_iter().map(|event| (today, event.clone())));
        for subject in Vec::from_iter((0..SUBJECTS).filter(|row| self.is_to_be_erased(*row))) {
            self.erasures.entry(subject).or_insert(false);
        }
        let protected = self.protected();
        self.until_stable(|model| {
            for subject in Vec::from_iter(model.erasures.keys().copied()) {
                model.carry_out(&model.reached_by_erasure(subject), &protected);
            }
            for row in model.all(|row| model.expires(row) && !protected.contains(&row)) {
                model.carry_out(&model.below(row, |_| true), &protected);
            }
            for row in model.all(|row| model.is_past(row, model.table(row).anonymize_after)) {
                model.rows.get_mut(&row).unwrap().is_anonymized |= !protected.contains(&row);
            }
        });
        for subject in Vec::from_iter(self.erasures.keys().copied()) {
            let mut unheld = self.clone();
            unheld.carry_out(&self.reached_by_erasure(subject), &Set::new());
            *self.erasures.get_mut(&subject).unwrap() |= unheld.rows == self.rows;
        }
    }

    pub fn request(&mut self, row: usize) {
        let protected = self.protected();
        self.until_stable(|model| {
            model.carry_out(&model.below(row, |row| model.yields(row)), &protected)
        });
    }

    fn until_stable(&mut self, step: impl Fn(&mut Self)) {
        let mut before = BTreeMap::new();
        while std::mem::replace(&mut before, self.rows.clone()) != self.rows {
            step(self);
        }
    }

    /// Children that may lose a due parent do. A due row goes once nothing links to it, and
    /// until then is a shell.
    fn carry_out(&mut self, due_rows: &Set, protected: &Set) {
        for &row in due_rows.iter().rev() {
            for (child, place, link) in self.children(row) {
                if !link.owns() && self.yields(child) && !protected.contains(&child) {
                    let child = self.rows.get_mut(&child).unwrap();
                    child.parents[place] = None;
                    child.is_anonymized |= link.on_delete == OnDelete::Anonymize;
                }
            }
            if protected.contains(&row) {
                continue;
            } else if self.children(row).is_empty() {
                self.rows.remove(&row);
            } else {
                self.rows.get_mut(&row).unwrap().is_anonymized = true;
            }
        }
    }

    fn is_to_be_erased(&self, row: usize) -> bool {
        let is_cancelled = |asked| {
            self.events().any(|event| matches!(*event, Event::Cancel { subject, time } if subject == row && time >= asked))
        };
        self.heard.iter().any(|(day, event)| match *event {
            Event::EraseNow { subject } => subject == row,
            Event::Request { subject, time } => {
                subject == row && day + GRACE <= self.today && !is_cancelled(time)
            }
            _ => false,
        })
    }

    fn reached_by_erasure(&self, subject: usize) -> Set {
        let is_workspace = self.rows.get(&subject).is_some_and(|row| row.table == WORKSPACES);
        let is_foreign =
            |row| is_workspace && self.workspace(row).is_some_and(|own| own != subject);
        self.below(subject, |row| self.yields(row) && !is_foreign(row))
    }

    /// Due, with nothing below it that has to stay.
    fn expires(&self, top: usize) -> bool {
        let may_go = |&row: &usize| match self.table(row) {
            table if table.immutable && self.rows[&row].table != self.rows[&top].table => false,
            table if table.delete_after.is_some() => self.is_due(row),
            _ => self.yields(row),
        };
        self.is_due(top) && self.below(top, |_| true).iter().all(may_go)
    }

    fn is_due(&self, row: usize) -> bool {
        let choices = self.events().filter_map(|event| match *event {
            Event::Choose { workspace, days, time } if Some(workspace) == self.workspace(row) => {
                Some((time, days))
            }
            _ => None,
        });
        let chosen = choices.max().map_or(DEFAULT_SETTING, |(_, days)| days);
        let table = self.table(row);
        self.is_past(row, if table.by_setting { Some(chosen) } else { table.delete_after })
            && self.is_past_floor(row)
    }

    fn yields(&self, row: usize) -> bool {
        !self.table(row).immutable && self.is_past_floor(row)
    }

    fn is_past_floor(&self, row: usize) -> bool {
        self.table(row).floor.is_none() || self.is_past(row, self.table(row).floor)
    }

    fn is_past(&self, row: usize, period: Option<i64>) -> bool {
        self.rows[&row]
            .clock
            .zip(period)
            .is_some_and(|(clock, period)| clock + period <= self.today)
    }

    /// The held rows, the rows that those link to, and their owners in turn.
    fn protected(&self) -> Set {
        let mut starts = self.all(|row| self.rows[&row].is_flagged);
        let mut held = Set::new();
        for event in self.events() {
            let Event::Hold { id, row, narrowed_to, time } = *event else { continue };
            let releases = |event: &Event| matches!(*event, Event::Release { id: other, time: then } if other == id && then > time);
            match narrowed_to {
                _ if self.events().any(releases) || !self.rows.contains_key(&row) => {}
                None => starts.extend([row]),
                Some(table) => starts.extend(
                    self.covered(row).into_iter().filter(|row| self.rows[row].table == table),
                ),
            }
        }
        starts.into_iter().for_each(|start| held.extend(self.covered(start)));
        let mut protected = held.clone();
        for &row in self.rows.keys().rev() {
            let pins = |(child, _, link): &(usize, usize, &Link)| {
                held.contains(child) || link.owns() && protected.contains(child)
            };
            if self.children(row).iter().any(pins) {
                protected.insert(row);
            }
        }
        protected
    }

    fn covered(&self, row: usize) -> Set {
        let below = self.children(row).into_iter();
        below
            .flat_map(
                |(child, _, link)| if link.owns() { self.covered(child) } else { [child].into() },
            )
            .chain([row])
            .collect()
    }

    /// The row and those that it reaches by `delete` links, through rows that pass.
    fn below(&self, row: usize, passes: impl Fn(usize) -> bool + Copy) -> Set {
        if !self.rows.contains_key(&row) || !passes(row) {
            return Set::new();
        }
        let children =
            self.children(row).into_iter().filter(|(.., link)| link.on_delete == OnDelete::Delete);
        children.flat_map(|(child, ..)| self.below(child, passes)).chain([row]).collect()
    }

    fn workspace(&self, row: usize) -> Option<usize> {
        match self.rows[&row].table {
            WORKSPACES => Some(row),
            _ => self.workspace(self.rows[&row].parents[self.table(row).via?]?),
        }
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

    fn table(&self, row: usize) -> &Table {
        &self.tables[self.rows[&row].table]
    }

    fn all(&self, test: impl Fn(usize) -> bool) -> Set {
        self.rows.keys().copied().filter(|row| test(*row)).collect()
    }

    fn events(&self) -> impl Iterator<Item = &Event> {
        self.heard.iter().map(|(_, event)| event)
    }
}
