//! Finds one table or column, or says what to write instead.

use lapse_policy::{self as policy, KeyPath, Pattern, Policy, Problem, Slice};

use crate::catalog::{Catalog, Column, Kind, Table};
use crate::model::{Dataset, Folder, Key, KeyPart, MadeKey, Reading};

pub(super) type Found<T> = Result<T, Box<Problem>>;

pub(super) fn error<T>(at: KeyPath, message: String, fix: &str) -> Found<T> {
    Err(Problem::error(at, message).fix(fix).into())
}

impl Key {
    pub fn of(policy: &Policy, catalog: &Catalog, name: &str) -> Result<Self, Box<Problem>> {
        let at = KeyPath::dataset(name);
        let declared = policy.datasets.get(name).ok_or_else(|| {
            Problem::error(at.clone(), "the policy has no such dataset")
                .suggest(name, policy.datasets.keys().map(String::as_str))
        })?;
        let table = table(catalog, name, declared)?;
        Key::new(table.sql(), &key(table, name, declared)?).ok_or_else(|| {
            let message = format!("no id can name a row of `{name}`");
            Problem::error(at, message).fix("set `key` to one integer, uuid or text column").into()
        })
    }
}

pub(super) fn table<'c>(
    catalog: &'c Catalog,
    name: &str,
    declared: &policy::Dataset,
) -> Found<&'c Table> {
    let written = declared.table_name(name);
    catalog.table(written).ok_or_else(|| {
        let labels: Vec<_> = catalog.tables.iter().map(Table::label).collect();
        let at = KeyPath::dataset(name).join("table");
        let problem = Problem::error(at, format!("there is no table `{written}`"));
        problem.suggest(written, labels.iter().map(String::as_str)).into()
    })
}

pub(super) fn key(table: &Table, name: &str, declared: &policy::Dataset) -> Found<Vec<Column>> {
    let names = declared.key.as_ref().map_or(&table.primary_key, |key| &key.0);
    columns(table, KeyPath::dataset(name).join("key"), names)
}

pub(super) fn columns(table: &Table, at: KeyPath, names: &[String]) -> Found<Vec<Column>> {
    names.iter().map(|name| column(table, at.clone(), name).cloned()).collect()
}

pub(crate) fn column<'t>(table: &'t Table, at: KeyPath, name: &str) -> Found<&'t Column> {
    table.column(name).ok_or_else(|| {
        Problem::error(at, format!("{} has no column `{name}`", table.label()))
            .suggest(name, table.columns.iter().map(|column| column.name.as_str()))
            .into()
    })
}

pub(super) fn reading(
    table: &Table,
    at: KeyPath,
    name: &str,
    declared: &policy::Dataset,
) -> Found<Reading> {
    let column = column(table, at.clone(), name)?;
    if let Some(reading) = Reading::of(column.kind()) {
        return Ok(reading);
    }
    let fix = match (column.kind(), declared.clock_unit) {
        (Kind::Integer { .. }, Some(unit)) => return Ok(Reading::Epoch(unit)),
        (Kind::Integer { .. }, None) => "set `clock_unit` to \"seconds\" or \"milliseconds\"",
        _ => "use a timestamp, a date or an integer",
    };
    let message = format!("the clock `{name}` is a {}", column.declared_type);
    error(at, message, fix)
}

pub(super) fn file(table: &Table, at: KeyPath, name: &str) -> Found<Column> {
    let column = column(table, at.clone(), name)?;
    let is_text = column.kind().is_text() || column.is_text_array();
    if !is_text && column.kind() != Kind::Uuid && !column.is_large_object() {
        let message = format!("`{name}` is a {}, which holds no object key", column.declared_type);
        return error(at, message, "use a text, uuid or oid column, or an array of text or oid");
    }
    Ok(column.clone())
}

/// `{id}` is the key, in a table that has no column of that name.
fn in_braces(table: &Table, key: Option<&[Column]>, at: KeyPath, name: &str) -> Found<Column> {
    let column = match key {
        Some([key]) if name == "id" && table.column(name).is_none() => key,
        _ => column(table, at.clone(), name)?,
    };
    if !column.kind().can_be_id() {
        let message = format!("`{name}` is a {}, which has no one spelling", column.declared_type);
        return error(at, message, "use an integer, uuid or text column");
    }
    Ok(column.clone())
}

pub(super) fn folder(
    table: &Table,
    key: Option<&[Column]>,
    at: KeyPath,
    policy::Folder(declared): &policy::Folder,
) -> Found<Folder> {
    let part = |(name, after): &(String, String)| {
        Ok((in_braces(table, key, at.clone(), name)?, after.clone()))
    };
    let columns = declared.columns().iter().map(part).collect::<Found<_>>()?;
    Ok(Folder { start: declared.start().to_owned(), columns })
}

pub(super) fn made_key(
    table: &Table,
    key: Option<&[Column]>,
    at: KeyPath,
    text: &str,
) -> Found<MadeKey> {
    let message = || format!("`{text}` is no column, and no key of an object");
    let declared = Pattern::parse(text).or_else(|fix| error(at.clone(), message(), fix))?;
    if text.ends_with('/') {
        return error(at, message(), "list it in `folders`");
    }
    let part = |(name, after): &(String, String)| {
        let (name, slice) = Slice::split_off(name);
        Ok(KeyPart {
            column: in_braces(table, key, at.clone(), name)?,
            slice,
            after: after.clone(),
        })
    };
    let parts = declared.columns().iter().map(part).collect::<Found<_>>()?;
    Ok(MadeKey { start: declared.start().to_owned(), parts })
}

pub(super) fn counter(parent: &Dataset, at: KeyPath, name: &str) -> Found<String> {
    let column = column(&parent.table, at.clone(), name)?;
    let (cause, fix) = if !column.kind().is_number() || column.generated || parent.is_key(name) {
        ("is no number that Lapse could change", "name the column that the application counts in")
    } else if parent.immutable {
        ("is in rows that are `immutable`", "remove one of the two keys")
    } else if parent.id_key().is_none() {
        (
            "is in rows that no id names",
            "set that dataset's `key` to one integer, uuid or text column",
        )
    } else {
        return Ok(name.to_owned());
    };
    error(at, format!("the counter `{}.{name}` {cause}", parent.name), fix)
}

pub(super) fn hold_flag(table: &Table, at: KeyPath, name: &str) -> Found<String> {
    let column = column(table, at.clone(), name)?;
    if column.kind() != Kind::Boolean {
        let message = format!("the hold flag `{name}` is a {}", column.declared_type);
        return error(at, message, "use a boolean column");
    }
    Ok(name.to_owned())
}

pub(crate) fn out_of_reach(table: &Table) -> String {
    let cause = "it is a foreign table, or of a kind that it doesn't know";
    format!("Lapse can't delete from {}: {cause}", table.label())
}
