//! Proposes what to write over a column.

use lapse_planner::catalog::{Column, Kind, Table};

use super::personal::Personal;

/// As the policy writes it in `anonymize`. `None` where no value is sure to fit.
pub fn placeholder(table: &Table, column: &Column) -> Option<&'static str> {
    let is_unique = table.unique_indexes().any(|(columns, _)| columns.contains(&column.name));
    let (room, is_text) = (column.max_chars.unwrap_or(usize::MAX), column.kind().is_text());
    let is_address = Personal::of(column, true) == Some(Personal::MailAddress);
    Some(match column.kind() {
        _ if column.generated => return None,
        _ if !(column.not_null || column.may_refuse_null && is_text) => r#""null""#,
        _ if is_text && is_address && room >= 28 => r#"{ template = "deleted-{random}@invalid" }"#,
        _ if is_unique => Some(r#"{ template = "{random}" }"#).filter(|_| is_text && room >= 12)?,
        _ if is_text && room >= 7 => r#"{ value = "deleted" }"#,
        _ if is_text || ["tsvector", "bytea"].contains(&&*column.base_type) => r#"{ value = "" }"#,
        _ if column.is_json() || column.base_type.ends_with("[]") => r#"{ value = "{}" }"#,
        _ if column.base_type == "inet" => r#"{ value = "0.0.0.0" }"#,
        Kind::Date | Kind::Timestamp | Kind::TimestampTz => r#"{ value = "1900-01-01" }"#,
        kind if kind.is_number() || ["real", "double precision"].contains(&&*column.base_type) => {
            "{ value = 0 }"
        }
        _ => return None,
    })
}
