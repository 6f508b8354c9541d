//! Which accounts have been inactive for too long.

use lapse_events::SubjectKind::Account;

use crate::model::Model;
use crate::rules::Holds;
use crate::sql::{Cond, Ids, Limit, ROW, RowId, Statement, literal};

impl Model {
    /// Selects up to `$limit` accounts in the order of their key: the first, or those after `$rowid`.
    pub fn next_accounts(&self, is_first: bool) -> Option<Statement> {
        let root = &self[self.root(Account)?];
        let key = root.id_key()?;
        let is_later =
            Cond::all((!is_first).then(|| key.compared(ROW, ">", &format!("({RowId})[1]"))));
        let (column, rows) =
            (ROW.column(&key.column.name), root.select(&key.of_row(ROW).text, &is_later));
        Some(Statement(format!("{rows} AND {column} IS NOT NULL\nORDER BY {column} LIMIT {Limit}")))
    }

    /// Selects those of `$ids` that are inactive, each with whether something protects it. A ghost is never active.
    pub fn inactive(&self, holds: &Holds) -> Option<Statement> {
        let id = self.root(Account)?;
        let ((clock, period), own) = (self[id].inactive.as_ref()?, self[id].id_value(ROW)?);
        let is_ghost = Cond::any(self.links_into(id).filter_map(|link| {
            let ghost = literal(&link.ghost.as_ref()?.to_string());
            Some(Cond::Sql(format!("{} = {ghost}", ROW.column(&link.pairs[0].parent.name))))
        }));
        let rows = Cond::all([own.is_among(Ids), clock.elapsed(ROW, *period), is_ghost.not()]);
        let columns = format!("{}, {}", own.text, holds.cover_or_pin(id, ROW).is_true());
        Some(Statement(self[id].select(&columns, &rows)))
    }
}
