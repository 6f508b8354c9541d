//! Which accounts or workspaces a dataset's rows have to do with.

use lapse_events::SubjectKind;

use crate::model::{DatasetId, Model};
use crate::rules::Claim;
use crate::sql::{Cond, Ids, Limit, ROW, Statement};
use crate::statements::is_listed;

/// Each query selects ids, without repeats.
pub struct Presence {
    /// Those in the first `$limit` rows.
    pub first: Statement,
    /// Those of `$ids` that are in any row.
    pub among: Statement,
}

impl Model {
    /// For each dataset that has an owner of this kind, or a link to one.
    pub fn presence(&self, kind: SubjectKind) -> Vec<Presence> {
        let presence = |id: DatasetId| {
            let links = self.links_of(id).filter(|link| self[link.parent].kind == Some(kind));
            let named = Vec::from_iter(links.filter_map(|link| link.parent_id(ROW)));
            let texts = Vec::from_iter(named.iter().map(|id| &*id.text)).join(", ");
            let ids = format!(
                "{} || ARRAY[{texts}]::text[]",
                self.owners((kind, Claim::Possible), id, ROW)
            );
            let is_owned =
                self.any_owner((kind, Claim::Possible), (id, ROW), &|id| id.is_among(Ids));
            let is_theirs = Cond::any(named.iter().map(|id| id.is_among(Ids)).chain([is_owned]));
            (is_theirs != Cond::FALSE).then(|| Presence {
                first: self.distinct(id, &ids, &format!("LIMIT {Limit}")),
                among: self
                    .distinct(id, &ids, &format!("WHERE {is_theirs}"))
                    .between("", &format!(" AND id = ANY({Ids})")),
            })
        };
        self.ids().filter_map(presence).collect()
    }

    /// Selects the owners of the rows in `$batch`. `None` if the table is no dataset, or has no such owners.
    pub fn owners_of_rows(&self, kind: SubjectKind, table: u32) -> Option<Statement> {
        let id = self.stored_in(table).filter(|id| self[*id].has_owner(kind))?;
        let rows = format!("WHERE {}", is_listed(ROW));
        Some(self.distinct(id, &self.owners((kind, Claim::Possible), id, ROW), &rows))
    }

    fn distinct(&self, id: DatasetId, ids: &str, rows: &str) -> Statement {
        let table = self[id].table.sql();
        Statement(format!(
            "SELECT DISTINCT id COLLATE \"C\" FROM (SELECT {ids} FROM {table} {ROW}\n{rows}) found (ids), unnest(ids) id WHERE id IS NOT NULL"
        ))
    }
}
