//! What the schema shows about one table or link of the draft.

use lapse_planner::catalog::Column;

use super::proposal::{Drafter, Link};
use crate::guesses::{Role, is_free_text, is_name_of, names_a_person, words};

impl Drafter<'_> {
    /// The table's links to the accounts, without those that only name who acted on the row.
    fn account_links(&self, child: usize) -> impl Iterator<Item = &Link> {
        let links = self.links[child].iter();
        links.filter(|link| link.parent == self.account.table && link.role != Role::Actor)
    }

    /// The link to the accounts that says whose the row is, if one stands out.
    pub(super) fn main_link(&self, child: usize) -> Option<&Link> {
        let rank = |link: &Link| (link.role, link.is_optional);
        let best = self.account_links(child).min_by_key(|link| rank(link))?;
        let equals = self.account_links(child).filter(|link| rank(link) == rank(best));
        (equals.count() == 1).then_some(best)
    }

    /// Whether a row names an account that may be its owner, by a link or by a column that has none.
    pub(super) fn has_own_account(&self, child: usize) -> bool {
        let is_owner = |column: &Column| {
            !self.links[child].iter().any(|link| link.columns.contains(&column.name))
                && names_a_person(&column.name, self.accounts())
                && Role::of(&column.name, self.accounts()) <= Role::Maker
        };
        self.account_links(child).next().is_some()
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

    fn columns_of(&self, link: &Link) -> impl Iterator<Item = &Column> {
        link.columns.iter().filter_map(|name| self.tables[link.child].column(name))
    }

    pub(super) fn can_clear(&self, link: &Link) -> bool {
        let others = self.links[link.child].iter().filter(|other| !std::ptr::eq(*other, link));
        let others = others.filter(|other| !(other.is_typed() && link.is_typed()));
        let mut free = self.columns_of(link).filter(|column| !column.not_null && !column.generated);
        free.any(|column| others.clone().all(|other| !other.columns.contains(&column.name)))
    }

    pub(super) fn is_needed(&self, link: &Link) -> bool {
        self.columns_of(link).any(|column| column.may_refuse_null)
    }
}
