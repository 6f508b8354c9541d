//! Finds the tables of the accounts and of the workspaces.

use std::cmp::Reverse;

use lapse_events::SubjectKind;
use lapse_planner::catalog::{Catalog, Column, Table};
use lapse_policy::{KeyPath, Problem};

use super::proposal::{Root, id_column};
use crate::guesses::{ACCOUNTS, WORKSPACES, id_stem, is_name_of, is_one_of, words};

pub(super) fn find(
    catalog: &Catalog,
    tables: &[&Table],
    kind: SubjectKind,
    written: Option<&str>,
) -> Result<Option<Root>, String> {
    let Some(written) = written else {
        let known = if kind == SubjectKind::Account { ACCOUNTS } else { WORKSPACES };
        return Ok(guess(catalog, tables, known).map(|table| Root { table, is_guess: true }));
    };
    // A shell strips the quotes from "Customer".
    let found = catalog.table(written).or_else(|| {
        let mut alike = tables.iter().filter(|table| {
            table.name == written || format!("{}.{}", table.schema, table.name) == written
        });
        alike.next().filter(|_| alike.next().is_none()).copied()
    });
    let place = found.and_then(|found| tables.iter().position(|table| table.oid == found.oid));
    let Some(table) = place else {
        let message = format!("--{kind}: there is no table `{written}`");
        let problem = Problem::error(KeyPath::default(), message);
        let labels: Vec<_> = tables.iter().map(|table| table.label()).collect();
        return Err(problem.suggest(written, labels.iter().map(String::as_str)).to_string());
    };
    let lack = "has no unique integer, uuid or text column to be its id";
    id_column(tables[table]).ok_or_else(|| format!("--{kind}: `{written}` {lack}"))?;
    Ok(Some(Root { table, is_guess: false }))
}

/// Of the tables with a known name, picks the one that most others point to. For accounts, one with a login comes
/// first. The first name wins a tie.
fn guess(catalog: &Catalog, tables: &[&Table], known: &str) -> Option<usize> {
    let score = |(place, table): (usize, &&Table)| {
        let rank = known.split(' ').position(|word| is_name_of(&[word.to_owned()], table))?;
        let children = children(catalog, table);
        // Where there are users, `accounts` and `customers` are mostly something else.
        let weight = (children + 1) * if rank == 0 { 3 } else { 1 };
        let is_likely =
            id_column(table).is_some() && (words(&table.name).len() == 1 || children > 0);
        let signs_in = known == ACCOUNTS
            && table.columns.iter().any(|column| {
                is_one_of(&words(&column.name).concat(), "email emailaddress username login")
            });
        is_likely.then_some((signs_in, weight, Reverse(rank), Reverse(place)))
    };
    tables.iter().enumerate().filter_map(score).max().map(|(.., Reverse(place))| place)
}

/// The real tenant, if the guessed table is only a part of it. The tenant is then a required parent with more tables
/// below it.
pub(super) fn tenant_of(catalog: &Catalog, tables: &[&Table], team: Root, accounts: Root) -> Root {
    let own = tables[team.table];
    let is_above = |place: &usize| {
        let parent = tables[*place];
        let mut required = own.columns.iter().filter(|column| column.not_null);
        *place != accounts.table
            && required.any(|column| points(catalog, own, column, parent))
            && id_column(parent).is_some()
            && children(catalog, parent) > children(catalog, own)
    };
    let tenant = (0..tables.len()).filter(|_| team.is_guess).find(is_above);
    Root { table: tenant.unwrap_or(team.table), ..team }
}

fn children(catalog: &Catalog, parent: &Table) -> usize {
    let is_child =
        |table: &&Table| table.columns.iter().any(|column| points(catalog, table, column, parent));
    catalog.tables.iter().filter(is_child).count()
}

/// Whether the column points at the parent, by a foreign key or else by its name.
fn points(catalog: &Catalog, table: &Table, column: &Column, parent: &Table) -> bool {
    let keys = catalog.foreign_keys.iter();
    let mut keys = keys.filter(|key| key.child == table.oid && key.has_column(&column.name));
    match keys.clone().next() {
        Some(_) => keys.any(|key| key.parent == parent.oid),
        None => id_stem(&column.name).is_some_and(|stem| is_name_of(&stem, parent)),
    }
}
