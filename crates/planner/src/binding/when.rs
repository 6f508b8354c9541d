//! Resolves a link's `when`, whose values may be rows of another table that it names.

use lapse_policy::{Constant, Expected, KeyPath};

use super::names::{Found, column, error};
use crate::catalog::{Catalog, Table};
use crate::model::{Assignment, Lookup, Value};

pub(super) fn condition(
    catalog: &Catalog,
    table: &Table,
    at: KeyPath,
    (name, expected): (&String, &Expected),
) -> Found<Assignment> {
    let at = at.join(name);
    let values = match expected {
        Expected::Value(value) => return equal(table, at, name, value),
        Expected::Named(values) => values,
    };
    let own = column(table, at.clone(), name)?.clone();
    let mut keys = catalog.foreign_keys.iter().filter(|key| key.child == table.oid);
    let target = keys.find_map(|key| match &key.pairs[..] {
        [(child, parent)] if child == name => catalog.table_by_oid(key.parent).zip(Some(parent)),
        _ => None,
    });
    let Some((other, id)) = target.filter(|_| !values.is_empty()) else {
        let message = format!(
            "a value of `{name}` can be named only by columns of the table that its foreign key refers to"
        );
        return error(at, message, "write the value itself");
    };
    let values = values.iter().map(|(name, value)| equal(other, at.join(name), name, value));
    let lookup =
        Lookup { table: other.sql(), column: id.clone(), values: values.collect::<Found<_>>()? };
    Ok(Assignment { column: own, value: Value::Lookup(lookup) })
}

fn equal(table: &Table, at: KeyPath, name: &str, value: &Constant) -> Found<Assignment> {
    Ok(Assignment {
        column: column(table, at, name)?.clone(),
        value: Value::Constant(value.to_string()),
    })
}
