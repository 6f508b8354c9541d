//! A child that names its parent by a value, such as a mail address, which somebody else has too.

use lapse_events::SubjectKind::{Account, Workspace};

use super::ownership::Claim;
use crate::model::{IdValue, Link, Model};
use crate::sql::{Cond, Row};

impl Model {
    /// Whether the child belongs just as much to another parent, whose owner is not being erased.
    pub(crate) fn is_shared(&self, link: &Link, child: Row, parent: Row) -> Cond {
        let kind = [Account, Workspace].into_iter().find(|kind| self[link.parent].has_owner(*kind));
        let Some(kind) = kind.filter(|_| self.may_be_shared(link)) else { return Cond::FALSE };
        if link.element.is_some() {
            let is_its_own = |element: &Link, row| {
                element.joins(row, parent).and(self.is_shared(element, row, parent).not())
            };
            return link.for_any(child, is_its_own).not();
        }
        let other = child.past(parent);
        let own = self.owners(kind, Claim::Possible, link.parent, parent);
        let stays = |owner: IdValue| {
            let is_own = |owner: IdValue| Cond::Sql(format!("{} = ANY({own})", owner.text));
            owner.fails(&is_own).and(owner.is_being_erased(kind).not())
        };
        let is_as_near =
            Cond::any([link.joins_exactly(child, other), link.joins_exactly(child, parent).not()]);
        let is_theirs = Cond::all([
            link.joins(child, other),
            if link.ignore_case { is_as_near } else { Cond::TRUE },
            self.any_owner(kind, Claim::Possible, link.parent, other, &stays),
        ]);
        Cond::exists(&self[link.parent].table.sql(), other, is_theirs)
    }
}
