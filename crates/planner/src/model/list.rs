//! A link whose column is a list of parents: an array, or a path with a `*` in JSON.

use std::fmt::Display;

use super::key::cast_once;
use super::link::{Link, Pair};
use crate::catalog::Column;
use crate::sql::{Cond, Row, ident};

/// One element, as a row with one column of the list's name.
pub(crate) const LISTED: Row = Row::Named("listed");

impl Link {
    /// The list's elements, as a table for [`LISTED`].
    pub(crate) fn elements(&self, child: Row) -> String {
        let Pair { child: column, path, .. } = &self.pairs[0];
        let (list, name) = (column.json(child), ident(&column.name));
        match path {
            Some(path) => format!("(SELECT lapse.listed({list}::jsonb, {}) AS {name})", path.sql()),
            None => format!("(SELECT unnest({list}) AS {name})"),
        }
    }

    /// Tests the link itself or, in a list, whether that of some element passes.
    pub fn for_any(&self, child: Row, test: impl FnOnce(&Self, Row) -> Cond) -> Cond {
        match &self.element {
            Some(element) => Cond::exists(&self.elements(child), LISTED, test(element, LISTED))
                .and(self.applies(child)),
            None => test(self, child),
        }
    }

    /// A quick search of the JSON's text, which saves parsing the list for most pairs of rows. JSON escapes nothing in
    /// these ids.
    pub(super) fn may_list(&self, child: Row, parent: Row) -> Cond {
        let Pair { child: list, path, parent: id, .. } = &self.pairs[0];
        let is_plain = path.is_some() && self.has_ids() && !id.kind().is_text();
        let text = format!("lower({}::jsonb::text COLLATE \"C\")", list.json(child));
        let id = parent.column(&id.name);
        Cond::all(is_plain.then(|| Cond::Sql(format!("strpos({text}, {id}::text) > 0"))))
    }

    /// Whether it is an array of just the parent's type, which a GIN index can search.
    pub fn is_plain_array(&self) -> bool {
        let is_alike = |pair: &Pair| {
            pair.child.base_type == pair.parent.base_type
                && pair.collation.is_none()
                && pair.secret.is_none()
        };
        self.element.as_ref().is_some_and(|element| is_alike(&element.pairs[0]))
            && self.pairs[0].path.is_none()
            && !self.ignore_case
    }

    /// `values` is an array. The operator of the extension intarray would refuse a NULL element.
    pub(super) fn overlaps(&self, child: Row, values: impl Display) -> Cond {
        let Column { name, base_type, .. } = &self.pairs[0].child;
        Cond::Sql(format!(
            "{} OPERATOR(pg_catalog.&&) {}",
            child.column(name),
            cast_once(values, base_type)
        ))
        .and(self.applies(child))
    }

    /// Whether the child has the parent's id, by itself or in a list.
    pub(crate) fn has_ids(&self) -> bool {
        self.element.as_deref().unwrap_or(self).holds_id
    }

    /// Whether the child has one of these ids. `None` unless it [has ids](Self::has_ids).
    pub(crate) fn names_one_of(&self, child: Row, ids: impl Display) -> Option<Cond> {
        let names_one =
            |link: &Self, row| Cond::any(link.parent_id(row).map(|id| id.is_among(&ids)));
        self.has_ids().then(|| match self.is_plain_array() {
            true => self.overlaps(child, &ids),
            false => self.for_any(child, names_one),
        })
    }
}
