//! Finding whom to tell, and whom to refuse. Each query takes canonical ids in `$ids`.

use lapse_events::SubjectKind::{self, Account, Workspace};
use lapse_policy::Mail;

use crate::model::{DatasetId, Model, Written};
use crate::sql::{Cond, Ids, ROW, Statement, literal};

impl Model {
    /// Selects the id of every workspace that is not being erased.
    pub fn workspaces(&self) -> Option<Statement> {
        let root = &self[self.root(Workspace)?];
        Some(Statement(format!(
            "SELECT {} FROM {} {ROW} EXCEPT\n\
             SELECT id FROM lapse.subjects WHERE kind = 'workspace'\n\
             AND (state IN ('erasing', 'deferred') OR has_shell)",
            root.id_value(ROW)?.text,
            root.table.sql()
        )))
    }

    /// Selects the workspace and the account of each admin of these workspaces.
    pub fn admins(&self) -> Option<Statement> {
        self.memberships_of(Workspace, self.is_admin()?)
    }

    /// Selects the workspace and the account of each membership in which one of these accounts is an admin.
    pub fn admins_seats(&self) -> Option<Statement> {
        self.memberships_of(Account, self.is_admin()?)
    }

    /// Selects the workspace and the account of each member of these workspaces.
    pub fn members(&self) -> Option<Statement> {
        self.memberships_of(Workspace, Cond::TRUE)
    }

    pub(super) fn is_admin(&self) -> Option<Cond> {
        Some(self.members.as_ref()?.admin_if.as_ref()?.test(ROW))
    }

    fn memberships_of(&self, kind: SubjectKind, condition: Cond) -> Option<Statement> {
        let id = self.members.as_ref()?.dataset;
        let workspace = self.owner_id(Workspace, id, ROW)?;
        let account = self.owner_id(Account, id, ROW)?;
        let columns = format!("DISTINCT {workspace} AS workspace_id, {account} AS account_id");
        let is_current = self.is_former_member(ROW).not();
        let rows = Cond::all([self.belongs_to(kind, id, ROW, Ids), condition, is_current]);
        Some(Statement(self[id].select(&columns, &rows)))
    }

    /// Selects the account and the workspace, either of which may be NULL, of these rows.
    pub fn row_owners(&self, dataset: &str) -> Option<Statement> {
        let id = self.named(dataset)?;
        let owner = |kind| self.owner_id(kind, id, ROW).unwrap_or("NULL::text".to_owned());
        let columns = format!("DISTINCT {}, {}", owner(Account), owner(Workspace));
        self.select_listed(id, &columns, Cond::TRUE)
    }

    /// Selects the id, the mail address and the name of these accounts, unless they are anonymized.
    pub fn mail_addresses(&self, mail: &Mail) -> Option<Statement> {
        let id = self.root(Account)?;
        let address = ROW.column(&mail.address);
        let name = mail.name.as_ref().map_or("NULL".to_owned(), |name| ROW.column(name));
        let is_real = Cond::Sql(format!("{address}::text <> ''"))
            .and(self[id].has_placeholder(&mail.address, ROW).not());
        let key = self[id].id_value(ROW)?.text;
        self.select_listed(id, &format!("{key}, {address}::text, {name}::text"), is_real)
    }

    /// Selects each of these subjects that `refuse_if` has a reason against, with the first such reason.
    pub fn refusals(&self, kind: SubjectKind) -> Option<Statement> {
        let root = Some(&self[self.root(kind)?]).filter(|root| !root.refusals.is_empty())?;
        let case = |(condition, reason): &(Written, String)| {
            format!("WHEN {} THEN {}\n", condition.test(ROW), literal(reason))
        };
        let (key, cases) = (root.id_key()?, String::from_iter(root.refusals.iter().map(case)));
        // The conditions see no name but the row's, and run on no other row.
        let reason =
            root.select(&format!("CASE {cases}END"), &key.names(ROW, "lapse_given.lapse_id"));
        Some(Statement(format!(
            "SELECT lapse_id, reason FROM unnest({Ids}) lapse_given (lapse_id),\n\
             LATERAL ({reason} OFFSET 0) found (reason) WHERE reason IS NOT NULL"
        )))
    }

    pub fn workspace_name(&self, mail: &Mail) -> Option<Statement> {
        let name = format!("{}::text", ROW.column(mail.workspace_name.as_ref()?));
        self.select_listed(self.root(Workspace)?, &name, Cond::TRUE)
    }

    fn select_listed(&self, id: DatasetId, columns: &str, condition: Cond) -> Option<Statement> {
        let rows = self[id].id_value(ROW)?.is_among(Ids).and(condition);
        Some(Statement(self[id].select(columns, &rows)))
    }
}
