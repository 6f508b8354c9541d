//! Takes ids out of an array, or of a list in JSON, and leaves the others in their order.

use super::rows::StepRows;
use crate::model::{LISTED, Value};
use crate::plan::Rows;
use crate::sql::{Cond, ROW, ident, indented};

impl StepRows<'_> {
    /// If the step shortens a list: its SET clause, and the test that no id is left to take.
    pub(super) fn shortening(&self) -> Option<(String, Cond)> {
        let Self { plan, step, holds } = *self;
        let (Rows::Losing(id) | Rows::Leaving(id)) = step.rows else { return None };
        let rule =
            step.assignments.first().filter(|rule| matches!(rule.value, Value::Shortened))?;
        let (link, element) = (&plan.model[id], plan.model[id].element.as_ref()?);
        let leaves = match step.rows {
            Rows::Leaving(_) => plan.model.names_given(element, LISTED),
            _ => plan.deletion.takes_element(id, element, &holds.periods),
        };
        let column = &rule.column.name;
        let (name, list, value) = (ident(column), ROW.column(column), LISTED.column(column));
        let rest = match &link.pairs[0].path {
            Some(path) => {
                let ids =
                    format!("SELECT {value} FROM {} {LISTED}\nWHERE {leaves}", link.elements(ROW));
                let arguments = format!(
                    "{}::jsonb, {}, ARRAY({})",
                    rule.column.json(ROW),
                    path.sql(),
                    indented(&ids)
                );
                format!("lapse.unlist({arguments})::{}", rule.column.base_type)
            }
            None => {
                let rest = format!(
                    "SELECT {value} FROM unnest({list}) WITH ORDINALITY {LISTED} ({name}, lapse_place)\nWHERE {}\nORDER BY lapse_place",
                    leaves.clone().not()
                );
                // Appending fails on an array of arrays, which would otherwise lose its shape.
                format!(
                    "CASE WHEN array_ndims({list}) > 1 THEN array_append({list}, NULL) ELSE ARRAY({}) END",
                    indented(&rest)
                )
            }
        };
        Some((format!("{name} = {rest}"), link.for_any(ROW, |_, _| leaves).not()))
    }
}
