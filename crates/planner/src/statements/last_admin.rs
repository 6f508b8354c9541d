//! Whether a workspace would be left with members and no admin. Who is a member is read from the table as it is now.
//! Who is leaving goes by the times of the events.

use lapse_events::SubjectKind::{self, Account, Workspace};

use crate::model::Model;
use crate::sql::{Asked, Cond, Ids, Leaver, ROW, Statement};

impl Model {
    /// Selects the workspaces in which these accounts have a membership, disabled or not. With `as_admins`, it has to
    /// be an admin's.
    pub fn workspaces_of(&self, as_admins: bool) -> Option<Statement> {
        let rows = self.seats(Account, if as_admins { self.is_admin()? } else { Cond::TRUE })?;
        Some(Statement(format!(
            "SELECT DISTINCT workspace FROM ({rows}) seat WHERE workspace IS NOT NULL"
        )))
    }

    /// Selects those of these workspaces that `$leaver`, by leaving at `$asked`, would leave with members and no admin.
    ///
    /// A removal from after that time has been carried out, and can't be undone. So its member counts as having been
    /// there, but not as an admin who stays.
    pub fn without_admin(&self) -> Option<Statement> {
        let seats = self.seats(Workspace, Cond::TRUE)?;
        // Once a removal has disabled a membership, the row itself shows whether it has been enabled again.
        let is_open = match self.members.as_ref()?.disable.is_empty() {
            true => "q.state IN ('open', 'unconfirmed', 'deferred')",
            false => "q.state IN ('open', 'unconfirmed') AND EXISTS (
                SELECT FROM lapse.runs WHERE id = q.id AND (turn = 0 OR waits_for IN ('lock', 'confirmation')))",
        };
        let time = format!("({Asked} AT TIME ZONE 'UTC')");
        let is_its = "(removal.account, removal.workspace) = (seat.account COLLATE \"default\", seat.workspace COLLATE \"default\")
            AND (seat.created > removal.time AT TIME ZONE 'UTC') IS NOT TRUE";
        let is_staying =
            format!("NOT lapse.is_going('account', account COLLATE \"default\", {time}, {Leaver})");
        let any = |test: String| {
            format!(
                "EXISTS (SELECT FROM member WHERE workspace = given AND {test} AND {is_staying})"
            )
        };
        Some(Statement(format!(
            "WITH removal AS MATERIALIZED (
                 SELECT reach ->> 'account' AS account, reach ->> 'workspace' AS workspace, time, {is_open} AS is_open
                 FROM lapse.requests q WHERE reach ->> 'reach' = 'departure'
                   AND (state IN ('open', 'unconfirmed', 'deferred') OR received_at > {time} - interval '10 minutes')
             ), member AS MATERIALIZED (
                 SELECT workspace, account, is_admin,
                     NOT is_former AND NOT EXISTS (SELECT FROM removal WHERE {is_its} AND is_open) AS is_there,
                     (SELECT min(time) > {time} FROM removal WHERE {is_its}) IS TRUE AS was_there
                 FROM ({seats}) seat)
             SELECT given FROM unnest({Ids}) given
             WHERE NOT lapse.is_going('workspace', given, {time}, NULL) AND {} AND {} AND NOT {} ORDER BY 1",
            any(format!("account = {Leaver} AND is_admin AND (is_there OR was_there)")),
            any(format!("account <> {Leaver} AND (is_there OR was_there)")),
            any(format!("account <> {Leaver} AND is_admin AND is_there")),
        )))
    }

    fn seats(&self, kind: SubjectKind, condition: Cond) -> Option<String> {
        let id = self.members.as_ref()?.dataset;
        let columns = format!(
            "{} AS workspace, {} AS account, {} AS is_admin, {} AS is_former, {} AS created",
            self.owner_id(Workspace, id, ROW)?,
            self.owner_id(Account, id, ROW)?,
            self.is_admin()?.is_true(),
            self.is_former_member(ROW).is_true(),
            self[id].created.value(ROW)
        );
        Some(self[id].select(&columns, &self.belongs_to(kind, id, ROW, Ids).and(condition)))
    }
}
