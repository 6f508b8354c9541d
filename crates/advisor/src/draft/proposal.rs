//! What the draft will say. Tables are known by their place in `tables`.

use lapse_planner::catalog::{Catalog, Table};
use lapse_policy::{Constant, OnDelete};

use crate::guesses::{Role, is_history};

/// Writes a draft from the catalog, and from what a sample of the data shows.
pub struct Drafter<'a> {
    pub(super) catalog: &'a Catalog,
    pub(super) tables: Vec<&'a Table>,
    pub(super) names: Vec<String>,
    pub(super) account: Root,
    pub(super) workspace: Option<Root>,
    /// The links of each table.
    pub(super) links: Vec<Vec<Link>>,
    /// Links from arrays of ids. They say nothing of whose a row is.
    pub(super) lists: Vec<Link>,
    /// The doubts that belong to no link, each with its table and its columns.
    pub(super) doubts: Vec<(Doubt, usize, String)>,
}

#[derive(Clone, Copy)]
pub(super) struct Root {
    pub(super) table: usize,
    pub(super) is_guess: bool,
}

pub(super) struct Link {
    pub(super) child: usize,
    pub(super) columns: Vec<String>,
    pub(super) parent: usize,
    pub(super) basis: Basis,
    pub(super) role: Role,
    /// Whether a row can do without it.
    pub(super) is_optional: bool,
    pub(super) on_delete: OnDelete,
    /// Why `on_delete` is what it is, unless the catalog proves it or nothing ever deletes the parent.
    pub(super) reason: Option<&'static str>,
    pub(super) doubt: Option<Doubt>,
    pub(super) owns_parent: bool,
    pub(super) counter: Option<String>,
}

/// What shows that there is a link.
#[derive(Clone, PartialEq)]
pub(super) enum Basis {
    ForeignKey {
        cascades: bool,
        sets_null: bool,
    },
    /// The column's name suggests it. The flag says whether the sampled values agree, if they can tell.
    Name(Option<bool>),
    /// This column has this value in some rows.
    Type(String, Constant),
    /// The parent's column with the same mail address.
    Address(String),
}

/// What only a person can settle, the riskiest first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Doubt {
    TakesOthers,
    HoldFlag,
    Files,
    ByName,
    Owned,
    Optional,
    PointedAt,
    Unlinked,
    Typed,
    ByAddress,
    OtherIds,
    Shared,
    Stays,
    Needed,
    Records,
    Unreached,
}

impl Link {
    pub(super) fn is_typed(&self) -> bool {
        matches!(self.basis, Basis::Type(..))
    }

    pub(super) fn deletes(&self) -> bool {
        self.on_delete == OnDelete::Delete
    }

    pub(super) fn cascades(&self) -> bool {
        matches!(self.basis, Basis::ForeignKey { cascades: true, .. })
    }
}

/// The primary key, or else a unique column, that an event could name a row by.
pub(super) fn id_column(table: &Table) -> Option<&String> {
    [&table.primary_key].into_iter().chain(&table.unique).find_map(|names| match &names[..] {
        [name] => table.column(name)?.kind().can_be_id().then_some(name),
        _ => None,
    })
}

impl Drafter<'_> {
    pub(super) fn roots(&self) -> impl Iterator<Item = usize> + use<> {
        [self.account].into_iter().chain(self.workspace).map(|root| root.table)
    }

    pub(super) fn is_root(&self, table: usize) -> bool {
        self.roots().any(|root| root == table)
    }

    pub(super) fn accounts(&self) -> &Table {
        self.tables[self.account.table]
    }

    pub(super) fn all_links(&self) -> impl Iterator<Item = &Link> {
        self.links.iter().flatten()
    }

    /// The table of each link that passes the test, and its place among that table's links.
    pub(super) fn find_places(&self, passes: impl Fn(&Link) -> bool) -> Vec<(usize, usize)> {
        let all = self.links.iter().flat_map(|links| links.iter().enumerate());
        all.filter(|(_, link)| passes(link)).map(|(index, link)| (link.child, index)).collect()
    }

    /// Makes a link that keeps its rows, until something else is chosen for it.
    pub(super) fn link(
        &self,
        child: usize,
        columns: Vec<String>,
        parent: usize,
        basis: Basis,
    ) -> Link {
        let table = self.tables[child];
        // In a key of several columns, the others mostly name the tenant.
        let roles = columns.iter().map(|column| Role::of(column, self.tables[parent]));
        let role = match basis {
            Basis::Address(_) | Basis::Type(..) => Role::Owner,
            _ => roles.filter(|role| *role != Role::Unknown).min().unwrap_or(Role::Unknown),
        };
        let is_a_copy = matches!(basis, Basis::Type(..)) && is_history(table);
        let is_nullable = |name: &String| table.column(name).is_some_and(|own| !own.not_null);
        Link {
            is_optional: !is_a_copy && columns.iter().any(is_nullable),
            child,
            columns,
            parent,
            basis,
            role,
            on_delete: OnDelete::Keep,
            reason: None,
            doubt: None,
            owns_parent: false,
            counter: None,
        }
    }

    /// For each table, whether links that pass the test lead up from it to one of `tops`.
    pub(super) fn below(
        &self,
        tops: impl IntoIterator<Item = usize>,
        passes: impl Fn(&Link) -> bool,
    ) -> Vec<bool> {
        let mut children = vec![Vec::new(); self.tables.len()];
        for link in self.all_links().filter(|link| passes(link)) {
            children[link.parent].push(link.child);
        }
        let (mut reached, mut pending) = (vec![false; self.tables.len()], Vec::from_iter(tops));
        while let Some(table) = pending.pop() {
            if !std::mem::replace(&mut reached[table], true) {
                pending.extend(&children[table]);
            }
        }
        reached
    }

    /// For each table, whether some erasure deletes from it.
    pub(super) fn erased(&self) -> Vec<bool> {
        let owned = self.all_links().filter(|link| link.owns_parent).map(|link| link.parent);
        self.below(self.roots().chain(owned), Link::deletes)
    }
}
