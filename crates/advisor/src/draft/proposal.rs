//! What the draft will say. Tables are known by their place in `tables`.

use lapse_planner::catalog::{Catalog, Table};
use lapse_policy::{Constant, OnDelete};

use crate::guesses::Role;

pub(super) struct Draft<'a> {
    pub(super) catalog: &'a Catalog,
    pub(super) tables: Vec<&'a Table>,
    pub(super) names: Vec<String>,
    pub(super) account: Root,
    pub(super) workspace: Option<Root>,
    /// The links of each table.
    pub(super) links: Vec<Vec<Link>>,
    /// Links from arrays of ids, each with its table. They say nothing of whose a row is.
    pub(super) lists: Vec<(usize, Link)>,
    /// The doubts that belong to no link, each with its table and its columns.
    pub(super) doubts: Vec<(Doubt, usize, String)>,
}

#[derive(Clone, Copy)]
pub(super) struct Root {
    pub(super) table: usize,
    pub(super) is_guess: bool,
}

pub(super) struct Link {
    pub(super) columns: Vec<String>,
    pub(super) parent: usize,
    pub(super) basis: Basis,
    pub(super) on_delete: OnDelete,
    /// Why `on_delete` is what it is, unless the catalog proves it or nothing ever deletes the parent.
    pub(super) reason: Option<&'static str>,
    pub(super) doubt: Option<Doubt>,
    pub(super) owns_parent: bool,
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
    ByName,
    Owned,
    Optional,
    PointedAt,
    Unlinked,
    Typed,
    ByAddress,
    Shared,
    Stays,
    Needed,
    Records,
    Unreached,
}

impl Link {
    pub(super) fn new(columns: Vec<String>, parent: usize, basis: Basis) -> Self {
        Self {
            columns,
            parent,
            basis,
            on_delete: OnDelete::Keep,
            reason: None,
            doubt: None,
            owns_parent: false,
        }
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

impl Draft<'_> {
    pub(super) fn roots(&self) -> impl Iterator<Item = usize> + use<> {
        [self.account].into_iter().chain(self.workspace).map(|root| root.table)
    }

    pub(super) fn is_root(&self, table: usize) -> bool {
        self.roots().any(|root| root == table)
    }

    /// Every link, with its table and its place among that table's links.
    pub(super) fn all_links(&self) -> impl Iterator<Item = (usize, usize, &Link)> {
        self.links.iter().enumerate().flat_map(|(child, links)| {
            links.iter().enumerate().map(move |(index, link)| (child, index, link))
        })
    }

    /// In a key of several columns, the others mostly name the tenant.
    pub(super) fn role(&self, link: &Link) -> Role {
        let of = |column: &String| Role::of(column, self.tables[link.parent]);
        let known = link.columns.iter().map(of).filter(|role| *role != Role::Unknown);
        match link.basis {
            Basis::Address(_) | Basis::Type(..) => Role::Owner,
            _ => known.min().unwrap_or(Role::Unknown),
        }
    }

    /// For each table, whether links that pass the test lead up from it to one of `tops`.
    pub(super) fn below(
        &self,
        tops: impl IntoIterator<Item = usize>,
        passes: impl Fn(usize, &Link) -> bool,
    ) -> Vec<bool> {
        let mut children = vec![Vec::new(); self.tables.len()];
        for (child, _, link) in self.all_links().filter(|(child, _, link)| passes(*child, link)) {
            children[link.parent].push(child);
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
        let owned =
            self.links.iter().flatten().filter(|link| link.owns_parent).map(|link| link.parent);
        self.below(self.roots().chain(owned), |_, link| link.on_delete == OnDelete::Delete)
    }
}
