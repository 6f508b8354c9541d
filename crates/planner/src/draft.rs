//! A first policy for a database, to be read and corrected by a person.

mod links;
mod proposal;
mod text;

use lapse_events::SubjectKind;

use self::proposal::{Draft, Root, id_column};
use crate::schema::guesses::{ACCOUNTS, WORKSPACES, words};
use crate::schema::{Catalog, Table};

/// The roots are tables as written in SQL. Fails with what to tell the user.
pub fn draft(
    catalog: &Catalog,
    account: Option<&str>,
    workspace: Option<&str>,
) -> Result<String, String> {
    let mut tables: Vec<_> = catalog.tables.iter().collect();
    tables.sort_by_key(|table| (&table.schema, &table.name));
    let root = |kind, written| root(catalog, &tables, kind, written);
    let account = root(SubjectKind::Account, account)?
        .ok_or("no table looks like the accounts: name it with --account")?;
    let workspace = root(SubjectKind::Workspace, workspace)?
        .filter(|root| !root.is_guess || root.table != account.table);
    if workspace.is_some_and(|root| root.table == account.table) {
        return Err("--account and --workspace name the same table".to_owned());
    }
    let mut draft =
        Draft { catalog, names: names(&tables), tables, account, workspace, links: Vec::new() };
    draft.propose_links();
    Ok(draft.text())
}

fn root(
    catalog: &Catalog,
    tables: &[&Table],
    kind: SubjectKind,
    written: Option<&str>,
) -> Result<Option<Root>, String> {
    let has_id = |table: &Table| id_column(table).is_some();
    let Some(written) = written else {
        let known = if kind == SubjectKind::Account { ACCOUNTS } else { WORKSPACES };
        let find =
            |word| tables.iter().position(|table| words(&table.name) == [word] && has_id(table));
        return Ok(known.split(' ').find_map(find).map(|table| Root { table, is_guess: true }));
    };
    // A shell strips the quotes from "Customer".
    let found = catalog.table(written).or_else(|| {
        let mut alike = tables.iter().filter(|table| {
            table.name == written || format!("{}.{}", table.schema, table.name) == written
        });
        alike.next().filter(|_| alike.next().is_none()).copied()
    });
    let Some(table) =
        found.and_then(|found| tables.iter().position(|table| table.oid == found.oid))
    else {
        let problem = lapse_policy::Problem::error(
            Default::default(),
            format!("--{kind}: there is no table `{written}`"),
        );
        let labels: Vec<_> = tables.iter().map(|table| table.label()).collect();
        return Err(problem.suggest(written, labels.iter().map(String::as_str)).to_string());
    };
    match has_id(tables[table]) {
        true => Ok(Some(Root { table, is_guess: false })),
        false => Err(format!(
            "--{kind}: `{written}` has no unique integer, uuid or text column to be its id"
        )),
    }
}

/// A table's own name, with its schema's before it where two schemas have one.
fn names(tables: &[&Table]) -> Vec<String> {
    let mut names: Vec<String> = Vec::new();
    for table in tables {
        let is_shared = tables.iter().filter(|other| other.name == table.name).count() > 1;
        let mut name =
            if is_shared { format!("{}_{}", table.schema, table.name) } else { table.name.clone() };
        while names.contains(&name) {
            name.push('_');
        }
        names.push(name);
    }
    names
}
