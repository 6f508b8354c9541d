//! Writes an account's rows of one dataset as a JSON array. Each value keeps PostgreSQL's own text, so no digit is lost.

use std::collections::BTreeMap;
use std::io::{BufWriter, Write};

use anyhow::Result;
use futures_util::TryStreamExt;
use lapse_inspector::extract::{Portion, looks_secret};
use lapse_ledger::{DbError, Tx};
use lapse_rulebook::Values;
use serde_json::json;
use serde_json::value::RawValue;
use sqlx::Row;

const DEEPEST: usize = 64;
const LEFT_OUT: &str = r#""(left out)""#;

/// Gives how many there were. `withheld` are the names of columns that no extract has.
pub(super) async fn write(
    tx: &mut Tx,
    values: Values<'_>,
    portion: &Portion,
    withheld: &[String],
    file: impl Write,
) -> Result<i64> {
    let mut file = BufWriter::new(file);
    let mut rows = values.stream(tx, &portion.rows)?;
    let mut count = 0;
    write!(file, "[")?;
    while let Some(row) = rows.try_next().await.map_err(DbError::from)? {
        write!(file, "{}\n  {{", if count > 0 { "," } else { "" })?;
        for (place, name) in portion.columns.iter().enumerate() {
            let value =
                row.try_get::<Option<&str>, _>(place).map_err(DbError::from)?.unwrap_or("null");
            write!(file, "{}\n    {}: ", if place > 0 { "," } else { "" }, json!(name))?;
            write_value(&mut file, value, withheld, 0)?;
        }
        write!(file, "\n  }}")?;
        count += 1;
    }
    writeln!(file, "\n]")?;
    Ok(file.flush().map(|()| count)?)
}

/// History and settings keep whole rows in JSON, with the very columns that are left out.
fn write_value(file: &mut impl Write, json: &str, withheld: &[String], depth: usize) -> Result<()> {
    match json.as_bytes().first() {
        Some(b'{' | b'[') if depth == DEEPEST => write!(file, "{LEFT_OUT}")?,
        Some(b'[') => {
            write!(file, "[")?;
            let items: Vec<&RawValue> = serde_json::from_str(json)?;
            for (place, item) in items.into_iter().enumerate() {
                write!(file, "{}", if place > 0 { ", " } else { "" })?;
                write_value(file, item.get(), withheld, depth + 1)?;
            }
            write!(file, "]")?;
        }
        Some(b'{') => {
            let mut fields: BTreeMap<String, &RawValue> = serde_json::from_str(json)?;
            let can_be_secret = |value: &RawValue| value.get().starts_with(['"', '[', '{']);
            fields.retain(|name, value| {
                !(withheld.contains(name) || can_be_secret(value) && looks_secret(name))
            });
            write!(file, "{{")?;
            for (place, (name, value)) in fields.into_iter().enumerate() {
                write!(file, "{}{}: ", if place > 0 { ", " } else { "" }, json!(name))?;
                write_value(file, value.get(), withheld, depth + 1)?;
            }
            write!(file, "}}")?;
        }
        _ => file.write_all(json.as_bytes())?,
    }
    Ok(())
}
