//! A first policy for a database. As it stands, it deletes only what is plainly the subject's.
//!
//! `finding` lists the links, `choosing` says what each does, `decisions` lists what only a person can know, and
//! `text` writes it all, with the `hints` that a person may take up. `additions` takes from a draft what a
//! policy lacks.

mod additions;
mod choosing;
mod counting;
mod decisions;
mod evidence;
mod finding;
mod hints;
mod owning;
mod proposal;
mod roots;
mod signs;
mod text;

use lapse_events::SubjectKind;
use lapse_planner::catalog::{Catalog, Table};

pub use self::additions::Additions;
pub use self::evidence::Evidence;
pub use self::proposal::Drafter;

impl<'a> Drafter<'a> {
    /// The roots are tables as written in SQL. The error is a message for the user.
    pub fn new(
        catalog: &'a Catalog,
        account: Option<&str>,
        workspace: Option<&str>,
    ) -> Result<Self, String> {
        let mut tables: Vec<_> = catalog.tables.iter().collect();
        tables.sort_by_key(|table| (&table.schema, &table.name));
        let root = |kind, written| roots::find(catalog, &tables, kind, written);
        let account = root(SubjectKind::Account, account)?
            .ok_or("no table looks like the accounts: name it with --account")?;
        let workspace = root(SubjectKind::Workspace, workspace)?
            .filter(|root| !root.is_guess || root.table != account.table)
            .map(|root| roots::tenant_of(catalog, &tables, root, account));
        if workspace.is_some_and(|root| root.table == account.table) {
            return Err("--account and --workspace name the same table".to_owned());
        }
        Ok(Self {
            catalog,
            names: names(&tables),
            links: tables.iter().map(|_| Vec::new()).collect(),
            tables,
            account,
            workspace,
            lists: Vec::new(),
            doubts: Vec::new(),
        })
    }

    pub fn without_workspaces(self) -> Self {
        Self { workspace: None, ..self }
    }

    pub fn text(mut self, evidence: &Evidence) -> String {
        self.find_links(evidence);
        self.choose_actions();
        self.toml()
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
