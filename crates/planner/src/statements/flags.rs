//! Keeps `lapse.flags`, the record of which hold flags are Lapse's own.

use crate::model::Dataset;
use crate::plan::{Action, Plan};
use crate::sql::{Cond, Limit, ROW, Row, Statement, literal};

/// Forgets up to `$limit` flags whose rows have gone.
pub fn forget_flags(plan: &Plan) -> Statement {
    let (dataset, flag) = (&plan.model[plan.deletion.top], Row::Named("f"));
    let has_row = Cond::exists(&dataset.table.sql(), ROW, is_noted_as(dataset, flag));
    Statement(format!(
        "DELETE FROM lapse.flags WHERE ctid = ANY(ARRAY(\n\
             SELECT ctid FROM lapse.flags {flag} WHERE dataset = {} AND {} LIMIT {Limit}))",
        literal(&dataset.name),
        has_row.not()
    ))
}

pub(super) fn has_own_flag(dataset: &Dataset) -> Cond {
    let (name, flag) = (literal(&dataset.name), Row::Named("f"));
    let is_its = Cond::Sql(format!("{flag}.dataset = {name}")).and(is_noted_as(dataset, flag));
    Cond::exists("lapse.flags", flag, is_its)
}

/// Follows the setting or clearing of the flags of the rows in `lapse_changed`.
pub(super) fn noting_flags(dataset: &Dataset, action: Action) -> String {
    let name = literal(&dataset.name);
    match action {
        Action::Flag => format!(
            "INSERT INTO lapse.flags SELECT {name}, row_id FROM lapse_changed ON CONFLICT DO NOTHING"
        ),
        _ => format!(
            "DELETE FROM lapse.flags WHERE dataset = {name} AND row_id IN (SELECT row_id FROM lapse_changed)"
        ),
    }
}

fn is_noted_as(dataset: &Dataset, flag: Row) -> Cond {
    let name = literal(&dataset.name);
    Cond::Sql(match (dataset.id_value(ROW), dataset.key_text(ROW)) {
        // The CASE keeps the cast away from the ids of other datasets.
        (Some(id), _) => format!(
            "{} = CASE WHEN {flag}.dataset = {name} THEN {flag}.row_id::{} END AND {flag}.row_id = {}",
            id.sql, id.type_name, id.text
        ),
        (None, key) => format!("{flag}.row_id = {}", key.as_deref().unwrap_or("NULL")),
    })
}
