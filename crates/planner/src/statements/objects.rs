//! The keys of the objects that rows name.

use crate::model::{Model, Value};
use crate::plan::{Action, Plan, Step};
use crate::schema::{Column, Kind};
use crate::sql::{Cond, ROW, literal};

/// A text array of the keys that the step takes from a row.
pub(super) fn objects(plan: &Plan, step: &Step) -> Option<String> {
    let dataset = &plan.model[step.dataset];
    let is_taken = |column: &&Column| {
        step.action == Action::Delete
            || step.assignments.iter().any(|rule| rule.column.name == column.name)
    };
    let keys = |column: &Column| {
        let value = ROW.column(&column.name);
        let keys = if column.is_text_array() {
            format!("{value}::text[]")
        } else {
            format!("ARRAY[{value}::text]")
        };
        // What anonymizing writes, such as a default picture, is no object of the row's.
        let rewrite = dataset.rewrite.iter().find(|rule| rule.column.name == column.name);
        match rewrite.map(|rule| &rule.value) {
            Some(Value::Constant(text)) => {
                format!(" || array_remove({keys}, {})", literal(text))
            }
            _ => format!(" || {keys}"),
        }
    };
    let keys: String = dataset.files.iter().filter(is_taken).map(keys).collect();
    (!keys.is_empty()).then(|| format!("ARRAY[]::text[]{keys}"))
}

impl Model {
    /// Selects those of the keys in `$1` that some row names. `None` if no dataset has files.
    pub fn named_keys_sql(&self) -> Option<String> {
        let columns = self
            .datasets
            .iter()
            .flat_map(|dataset| dataset.files.iter().map(move |column| (dataset, column)));
        let selects: Vec<_> = columns
            .map(|(dataset, column)| {
                let (value, type_name) = (ROW.column(&column.name), &column.base_type);
                let names = match column.kind() {
                    _ if column.is_text_array() => format!("{value} @> ARRAY[given.key]::{type_name}"),
                    Kind::Uuid => format!(
                        "{value} = CASE WHEN given.key ~ '^[0-9a-f]{{8}}(-[0-9a-f]{{4}}){{3}}-[0-9a-f]{{12}}$' THEN given.key::uuid END"
                    ),
                    _ => format!("{value} = given.key::{type_name}"),
                };
                let is_named = Cond::exists(&dataset.table.sql(), ROW, Cond::Sql(names));
                format!("SELECT given.key FROM unnest($1::text[]) given (key) WHERE {is_named}")
            })
            .collect();
        (!selects.is_empty()).then(|| selects.join("\nUNION\n"))
    }
}
