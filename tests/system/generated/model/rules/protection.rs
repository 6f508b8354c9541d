//! Holds, flags and court orders.

use super::super::schema::{ACCOUNTS, Event, Link, SUBJECTS, Scope, WORKSPACES};
use super::{Model, Set};

impl Model<'_> {
    /// The held rows, the rows that those link to, and their owners in turn.
    pub(super) fn protected(&self) -> Set {
        let flagged = self
            .all(|row| self.rows[&row].is_flagged)
            .into_iter()
            .flat_map(|row| self.covered(row));
        let mut held =
            Set::from_iter(self.holds().flat_map(|scope| self.in_scope(scope)).chain(flagged));
        for (scope, deletes, days) in self.orders() {
            let is_meant =
                |row: &usize| !deletes || Some(self.rows[row].table) == self.table_of(scope);
            let rows = self.in_scope(scope).into_iter().filter(is_meant);
            for row in rows
                .filter(|row| !self.is_past(*row, Some(days)) && !self.table(*row).is_credential)
            {
                // An account's age says nothing about the age of its rows.
                held.extend(if row < SUBJECTS { [row].into() } else { self.covered(row) });
            }
        }
        held.retain(|row| !self.table(*row).is_credential);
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

    /// Whether some hold or order is in force, which may also keep the files of rows that have gone.
    pub fn keeps_anything(&self) -> bool {
        self.holds().count() + self.orders().count() > 0
    }

    pub fn has_kept_anything(&self) -> bool {
        self.events().any(|event| matches!(event, Event::Hold { .. } | Event::Order { .. }))
            || self.rows.values().any(|row| row.is_flagged)
    }

    /// An order to delete has to name the row, or all of its accounts, or all of its workspaces.
    pub(super) fn is_past_order(&self, row: usize, by_tenants: bool) -> bool {
        let is_ordered = |start: usize, narrowed_to: Option<usize>| {
            self.orders().any(|(scope, deletes, days)| {
                deletes
                    && (scope.row, scope.narrowed_to) == (start, narrowed_to)
                    && self.is_past(row, Some(days))
            })
        };
        let by_owners = |root| {
            !self.owners(row, root, true).is_empty()
                && self
                    .owners(row, root, false)
                    .into_iter()
                    .all(|owner| is_ordered(owner, Some(self.rows[&row].table)))
        };
        is_ordered(row, None) || by_owners(ACCOUNTS) || by_tenants && by_owners(WORKSPACES)
    }

    fn holds(&self) -> impl Iterator<Item = Scope> {
        self.events().filter_map(|event| {
            let Event::Hold { id, scope, time } = *event else { return None };
            let ends = |event: &Event| matches!(*event, Event::Release { id: other, time: then } if other == id && then > time);
            (!self.events().any(ends)).then_some(scope)
        })
    }

    /// A tie keeps the data.
    fn orders(&self) -> impl Iterator<Item = (Scope, bool, i64)> {
        self.events().filter_map(|event| {
            let Event::Order { id, scope, deletes, days, time } = *event else { return None };
            let ends = |event: &Event| {
                matches!(*event, Event::Withdraw { id: other, time: then } if other == id && then + u8::from(deletes) > time)
            };
            (!self.events().any(ends)).then_some((scope, deletes, days))
        })
    }

    fn table_of(&self, scope: Scope) -> Option<usize> {
        scope.narrowed_to.or(self.rows.get(&scope.row).map(|row| row.table))
    }

    fn in_scope(&self, scope: Scope) -> Set {
        let all =
            if self.rows.contains_key(&scope.row) { self.covered(scope.row) } else { Set::new() };
        let Some(table) = scope.narrowed_to else { return all };
        all.into_iter()
            .filter(|row| self.rows[row].table == table)
            .flat_map(|row| self.covered(row))
            .collect()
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
}
