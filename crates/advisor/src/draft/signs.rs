//! What the schema shows about one table or link of the draft.

use lapse_planner::catalog::Column;

use super::proposal::{Basis, Draft, Link};
use crate::guesses::{Role, is_free_text, is_history, is_name_of, names_a_person, words};

impl Draft<'_> {
    /// The link to the accounts that says whose the row is, if one stands out.
    pub(super) fn main_link(&self, child: usize) -> Option<&Link> {
        let links = self.links[child]
            .iter()
            .filter(|link| link.parent == self.account.table && self.role(link) != Role::Actor);
        let rank = |link: &Link| (self.role(link), self.is_optional(child, link));
        let best = links.clone().min_by_key(|link| rank(link))?;
        (links.filter(|link| rank(link) == rank(best)).count() == 1).then_some(best)
    }

    /// Whether a row names an account that may be its owner, by a link or by a column that has none.
    pub(super) fn has_own_account(&self, child: usize) -> bool {
        let accounts = self.tables[self.account.table];
        let is_owner = |column: &Column| {
            !self.links[child].iter().any(|link| link.columns.contains(&column.name))
                && names_a_person(&column.name, accounts)
                && Role::of(&column.name, accounts) <= Role::Maker
        };
        self.links[child]
            .iter()
            .any(|link| link.parent == self.account.table && self.role(link) != Role::Actor)
            || self.tables[child].columns.iter().any(is_owner)
    }

    /// Whether its rows have text that people wrote. If not, they only join other rows, as a like or a follow does.
    pub(super) fn has_content(&self, table: usize) -> bool {
        self.tables[table].columns.iter().any(is_free_text)
    }

    /// Whether the child's name marks it as a part of the parent, as `post_tags` is of `posts`.
    pub(super) fn is_part_of(&self, child: usize, parent: usize) -> bool {
        let name = words(&self.tables[child].name);
        (1..name.len()).any(|end| {
            (0..end.min(2)).any(|start| is_name_of(&name[start..end], self.tables[parent]))
        })
    }

    pub(super) fn is_optional(&self, child: usize, link: &Link) -> bool {
        let is_a_copy = matches!(link.basis, Basis::Type(..)) && is_history(self.tables[child]);
        !is_a_copy
            && link
                .columns
                .iter()
                .any(|name| self.tables[child].column(name).is_some_and(|column| !column.not_null))
    }

    pub(super) fn can_clear(&self, child: usize, link: &Link) -> bool {
        let is_typed = |link: &Link| matches!(link.basis, Basis::Type(..));
        let others = self.links[child]
            .iter()
            .filter(|other| !(std::ptr::eq(*other, link) || is_typed(other) && is_typed(link)));
        link.columns.iter().any(|name| {
            let is_free = self.tables[child]
                .column(name)
                .is_some_and(|column| !column.not_null && !column.generated);
            is_free && others.clone().all(|other| !other.columns.contains(name))
        })
    }

    pub(super) fn is_needed(&self, child: usize, link: &Link) -> bool {
        let mut columns = link.columns.iter().filter_map(|name| self.tables[child].column(name));
        columns.any(|column| column.may_refuse_null)
    }
}
