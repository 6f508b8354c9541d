//! Finding whom to tell. Each query takes canonical ids as `$1`, a text array.

use lapse_events::SubjectKind::{self, Account, Workspace};
use lapse_policy::Mail;

use crate::model::{DatasetId, Model};
use crate::sql::{Cond, ROW};

const GIVEN: &str = "$1::text[]";
/// Neither the account nor the workspace of the row `member` is going, and nobody has removed the one from the other.
const IS_STAYING: &str = "workspace_id IS NOT NULL AND NOT EXISTS (
    SELECT FROM lapse.subjects s WHERE s.state <> 'active' AND s.gone_at IS NULL AND (s.kind, s.id) IN (
        ('account', member.account_id COLLATE \"C\"), ('workspace', member.workspace_id COLLATE \"C\")))
    AND NOT EXISTS (SELECT FROM lapse.requests q WHERE q.state IN ('open', 'unconfirmed', 'deferred')
        AND q.reach @> jsonb_build_object('reach', 'departure', 'account', member.account_id, 'workspace', member.workspace_id))";

impl Model {
    /// Selects the id of every workspace that is not being erased.
    pub fn workspaces_sql(&self) -> Option<String> {
        let root = &self[self.root(Workspace)?];
        Some(format!(
            "SELECT {} FROM {} {ROW} EXCEPT\n\
             SELECT id FROM lapse.subjects WHERE kind = 'workspace'\n\
             AND (state IN ('erasing', 'deferred') OR has_shell)",
            root.id_value(ROW)?.text,
            root.table.sql()
        ))
    }

    /// Selects the workspace and the account of each admin of these workspaces.
    pub fn admins_sql(&self) -> Option<String> {
        self.memberships_of(Workspace, self.is_admin()?)
    }

    /// The same for each member.
    pub fn members_sql(&self) -> Option<String> {
        self.memberships_of(Workspace, Cond::TRUE)
    }

    /// Selects the workspaces in which these accounts are admins, and are not about to leave.
    pub fn administered_sql(&self) -> Option<String> {
        let admins = self.memberships_of(Account, self.is_admin()?)?;
        Some(format!("SELECT workspace_id FROM ({admins}) member WHERE {IS_STAYING}"))
    }

    /// Selects those of these workspaces in which members would stay, and no admin, if the account in `$2` left.
    pub fn without_admin_sql(&self) -> Option<String> {
        let staying = |members: String| {
            format!(
                "SELECT workspace_id FROM ({members}) member WHERE account_id <> $2 AND {IS_STAYING}"
            )
        };
        Some(format!(
            "{}\nEXCEPT\n{} ORDER BY 1",
            staying(self.members_sql()?),
            staying(self.admins_sql()?)
        ))
    }

    fn is_admin(&self) -> Option<Cond> {
        Some(Cond::written(Some(self.members.as_ref()?.admin_if.as_ref()?)))
    }

    fn memberships_of(&self, kind: SubjectKind, condition: Cond) -> Option<String> {
        let id = self.members.as_ref()?.dataset;
        Some(format!(
            "SELECT DISTINCT {} AS workspace_id, {} AS account_id FROM {} {ROW}\nWHERE {}",
            self.owner_id(Workspace, id, ROW)?,
            self.owner_id(Account, id, ROW)?,
            self[id].table.sql(),
            Cond::all([
                self.belongs_to(kind, (id, ROW), GIVEN),
                condition,
                self.is_former_member(ROW).not()
            ])
        ))
    }

    /// Selects the account and the workspace, either of which may be NULL, of these rows.
    pub fn owners_sql(&self, dataset: &str) -> Option<String> {
        let id = self.named(dataset)?;
        let owner = |kind| self.owner_id(kind, id, ROW).unwrap_or("NULL::text".to_owned());
        let columns = format!("DISTINCT {}, {}", owner(Account), owner(Workspace));
        self.select_listed(id, &columns, Cond::TRUE)
    }

    /// Selects the id, the mail address and the name of these accounts, unless they are anonymized.
    pub fn addresses_sql(&self, mail: &Mail) -> Option<String> {
        let id = self.root(Account)?;
        let rewrite = self[id].rewrite.iter().find(|rule| rule.column.name == mail.address);
        let address = ROW.column(&mail.address);
        let name = mail.name.as_ref().map_or("NULL".to_owned(), |name| ROW.column(name));
        let is_real = Cond::Sql(format!("{address}::text <> ''"))
            .and(Cond::any(rewrite.map(|rule| rule.is_in_place(ROW))).not());
        let key = self[id].id_value(ROW)?.text;
        self.select_listed(id, &format!("{key}, {address}::text, {name}::text"), is_real)
    }

    pub fn workspace_name_sql(&self, mail: &Mail) -> Option<String> {
        let name = format!("{}::text", ROW.column(mail.workspace_name.as_ref()?));
        self.select_listed(self.root(Workspace)?, &name, Cond::TRUE)
    }

    fn select_listed(&self, id: DatasetId, columns: &str, condition: Cond) -> Option<String> {
        let rows = self[id].id_value(ROW)?.is_among(GIVEN).and(condition);
        Some(format!("SELECT {columns} FROM {} {ROW}\nWHERE {rows}", self[id].table.sql()))
    }
}
