//! Questions about one row, whose id is in `$rowid`. Each is a condition that a real run tests.

use lapse_events::SubjectKind;
use lapse_policy::OnDelete;

use crate::model::{DatasetId, End, Model};
use crate::rules::{Cause, Claim, Coverage, Deletion, Holds, Shapes, Targets, kept_alive, lineage};
use crate::sql::{Cond, ROW, RowId, Statement};
use crate::statements::any_of;

#[derive(Clone, Copy, Debug)]
pub enum Query<'a> {
    /// These select one boolean, as of `$now`.
    IsDue,
    IsDueForAnonymizing,
    IsAnonymized,
    IsKeptAlive,
    Yields,
    IsProtected,
    IsCovered,
    IsFlagged,
    IsPastOrder,
    HasClock,
    MeetsExpireIf,
    /// Does it go when this dataset's rows expire?
    GoesWith(&'a str),
    /// Does the erasure of the subjects in `$ids` delete it?
    GoesAtErasure(SubjectKind),
    /// These select one text array.
    Subjects(SubjectKind),
    Lineage,
}

impl Model {
    /// `None` if the dataset's rows have no ids.
    pub fn explain(&self, dataset: &str, query: Query, holds: &Holds) -> Option<Statement> {
        let (id, periods) = (self.named(dataset)?, &holds.periods);
        let goes = |top, cause| {
            let deletion = Deletion::new(self, top, cause);
            let later = deletion.follow_ups(id);
            Cond::any(
                later
                    .iter()
                    .chain([&deletion])
                    .map(|deletion| deletion.rows_of(id, periods).test(ROW)),
            )
            .is_true()
        };
        let value = match query {
            Query::IsDue => periods.is_due(id, ROW).is_true(),
            Query::IsDueForAnonymizing => periods.is_due_for_anonymizing(id, ROW).is_true(),
            Query::IsAnonymized => self[id].is_anonymized(ROW).is_true(),
            Query::IsKeptAlive => kept_alive(periods, id).test(ROW).is_true(),
            Query::Yields => periods.may_touch(id, ROW).is_true(),
            Query::IsProtected => holds.cover_or_pin(id, ROW).is_true(),
            Query::IsCovered => holds.cover(id, ROW).is_true(),
            Query::IsFlagged => Holds::of_flags(self).cover(id, ROW).is_true(),
            Query::IsPastOrder => periods.is_past_order(id, ROW).is_true(),
            Query::HasClock => format!("{} IS NOT NULL", self[id].clock.value(ROW)),
            Query::MeetsExpireIf => Cond::written(self[id].expire_if.as_ref()).is_true(),
            Query::GoesWith(top) => goes(self.named(top)?, Cause::Age),
            Query::GoesAtErasure(kind) => goes(self.root(kind)?, Cause::Erasure(kind)),
            Query::Subjects(kind) => {
                let deletion = Deletion::new(self, self.root(kind)?, Cause::Erasure(kind));
                let later = deletion.follow_ups(id);
                let weak = self[id].links.iter().filter(|link| !self[**link].on_delete.owns());
                let owners = self.owners((kind, Claim::Possible), id, ROW);
                let gathered = weak.map(|link| deletion.rows_losing(*link, periods).gather(ROW));
                let all: Vec<_> = gathered
                    .chain(
                        later
                            .iter()
                            .chain([&deletion])
                            .map(|deletion| deletion.rows_of(id, periods).gather(ROW)),
                    )
                    .chain([owners])
                    .collect();
                format!("ARRAY(SELECT DISTINCT unnest(array_remove({}, NULL)))", all.join(" || "))
            }
            Query::Lineage => lineage(self, id, ROW),
        };
        self.of_the_row(id, &value)
    }

    /// Selects what protects the row, one in each line.
    pub fn explain_keepers(&self, dataset: &str, holds: &Holds) -> Option<Statement> {
        let id = self.named(dataset)?;
        self.of_the_row(
            id,
            &format!("DISTINCT unnest(array_remove({}, NULL))", holds.keepers(id, ROW)),
        )
    }

    /// For a hold that starts at the rows in `$ids`: each dataset that it can cover, with a query that counts those rows.
    pub fn covered_counts(&self, start: &str, narrowed_to: Option<&str>) -> Vec<(&str, Statement)> {
        let Some(start) = self.named(start) else { return Vec::new() };
        let shapes = Shapes::Known([(start, narrowed_to.and_then(|name| self.named(name)))].into());
        let count = |id: DatasetId| {
            let ways = Coverage::new(self, &shapes, Targets::Given).covered(id).selections(ROW);
            let rows = (!ways.is_empty()).then(|| any_of(&self[id], ways))?;
            Some((
                self[id].name.as_str(),
                Statement(format!("SELECT count(*) FROM ({rows}) covered")),
            ))
        };
        self.ids().filter_map(count).collect()
    }

    /// For a row of an owned dataset: selects whether another row keeps it whole, and whether it has lost its last owner.
    pub fn explain_owners(&self, dataset: &str) -> Option<Statement> {
        let id = self.named(dataset).filter(|id| self.is_owned(*id))?;
        let tests = [
            self.has_child(&self.claims_on(id), ROW),
            Cond::any(self.is_loose(End::Parent(id), ROW, &Cond::TRUE)),
        ];
        self.of_the_row(id, &tests.map(|test| test.is_true()).join(", "))
    }

    fn of_the_row(&self, id: DatasetId, value: &str) -> Option<Statement> {
        let (table, is_the_row) = (self[id].table.sql(), self[id].id_value(ROW)?.is_among(RowId));
        Some(Statement(format!("SELECT {value} FROM {table} {ROW} WHERE {is_the_row}")))
    }

    /// The dataset itself, and those whose expiry can take its rows.
    pub fn expiring_above(&self, dataset: &str) -> Vec<&str> {
        let (mut seen, mut pending) = (Vec::new(), Vec::from_iter(self.named(dataset)));
        while let Some(id) = pending.pop() {
            if !seen.contains(&id) && self[id].kind.is_none() {
                seen.push(id);
                let links = self.links_of(id).filter(|link| link.on_delete == OnDelete::Delete);
                pending.extend(
                    links.map(|link| link.parent).chain(self[id].declared_owners.iter().copied()),
                );
            }
        }
        let expires =
            |(place, id): &(usize, DatasetId)| *place == 0 || self[*id].delete_after.is_some();
        seen.into_iter().enumerate().filter(expires).map(|(_, id)| self[id].name.as_str()).collect()
    }
}
