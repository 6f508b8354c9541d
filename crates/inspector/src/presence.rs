//! Which accounts or workspaces a dataset's rows have to do with.

use lapse_events::SubjectKind;
use lapse_planner::model::{DatasetId, Model};
use lapse_planner::rules::Claim;
use lapse_planner::sql::{Cond, Ids, Limit, ROW, Statement};
use lapse_planner::statements::is_listed;

/// Each query selects ids, without repeats.
pub(crate) struct Presence {
    /// Selects the ids in the first `$limit` rows.
    pub(crate) first: Statement,
    /// Selects those of `$ids` that are in any row.
    pub(crate) among: Statement,
}

/// For each dataset that has an owner of this kind, or a link to one.
pub(crate) fn presence(model: &Model, kind: SubjectKind) -> Vec<Presence> {
    let presence = |id: DatasetId| {
        let links = model.links_of(id).filter(|link| model[link.parent].kind == Some(kind));
        let named = Vec::from_iter(links.filter_map(|link| link.parent_id(ROW)));
        let texts = Vec::from_iter(named.iter().map(|id| &*id.text)).join(", ");
        let ids =
            format!("{} || ARRAY[{texts}]::text[]", model.owners(kind, Claim::Possible, id, ROW));
        let is_owned = model.any_owner(kind, Claim::Possible, id, ROW, &|id| id.is_among(Ids));
        let is_theirs = Cond::any(named.iter().map(|id| id.is_among(Ids)).chain([is_owned]));
        (is_theirs != Cond::FALSE).then(|| Presence {
            first: distinct(model, id, &ids, &format!("LIMIT {Limit}")),
            among: distinct(model, id, &ids, &format!("WHERE {is_theirs}"))
                .between("", &format!(" AND id = ANY({Ids})")),
        })
    };
    model.ids().filter_map(presence).collect()
}

/// Selects the owners of the rows in `$batch`. `None` if the table is no dataset, or has no such owners.
pub fn owners_of_rows(model: &Model, kind: SubjectKind, table: u32) -> Option<Statement> {
    let id = model.stored_in(table).filter(|id| model[*id].has_owner(kind))?;
    let rows = format!("WHERE {}", is_listed(ROW));
    Some(distinct(model, id, &model.owners(kind, Claim::Possible, id, ROW), &rows))
}

fn distinct(model: &Model, id: DatasetId, ids: &str, rows: &str) -> Statement {
    let table = model[id].table.sql();
    Statement::new(format!(
        "SELECT DISTINCT id COLLATE \"C\" FROM (SELECT {ids} FROM {table} {ROW}\n{rows}) found (ids), unnest(ids) id WHERE id IS NOT NULL"
    ))
}
