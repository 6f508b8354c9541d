//! Keeps `lapse.flags`, the record of which hold flags are Lapse's own.

use super::ROW;
use crate::plan::{Action, Plan, Step};
use crate::sql::{Cond, Row, literal};

impl Plan<'_> {
    /// Forgets up to `$8` flags whose rows have gone.
    pub fn forget_flags_sql(&self) -> String {
        let (dataset, flag) = (&self.model[self.doom.top], Row::Named("f"));
        let has_row = Cond::exists(&dataset.table.sql(), ROW, self.is_noted_as(flag));
        format!(
            "DELETE FROM lapse.flags WHERE ctid = ANY(ARRAY(\n\
             SELECT ctid FROM lapse.flags {flag} WHERE dataset = {} AND {} LIMIT $8))",
            literal(&dataset.name),
            has_row.not()
        )
    }

    pub(super) fn has_own_flag(&self) -> Cond {
        let (name, flag) = (literal(&self.model[self.doom.top].name), Row::Named("f"));
        let is_its = Cond::Sql(format!("{flag}.dataset = {name}")).and(self.is_noted_as(flag));
        Cond::exists("lapse.flags", flag, is_its)
    }

    /// Follows the setting or clearing of the flags of the rows in `lapse_changed`.
    pub(super) fn noting_flags(&self, step: &Step) -> String {
        let name = literal(&self.model[step.dataset].name);
        match step.action {
            Action::Flag => format!(
                "INSERT INTO lapse.flags SELECT {name}, row_id FROM lapse_changed ON CONFLICT DO NOTHING"
            ),
            _ => format!(
                "DELETE FROM lapse.flags WHERE dataset = {name} AND row_id IN (SELECT row_id FROM lapse_changed)"
            ),
        }
    }

    fn is_noted_as(&self, flag: Row) -> Cond {
        let dataset = &self.model[self.doom.top];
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
}
