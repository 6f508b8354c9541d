//! A value that Lapse writes into a column, and the test that it is there.

use lapse_policy::{Constant, Rewrite, Template};

use super::clock::in_zone;
use crate::catalog::{Column, Kind};
use crate::sql::{Cond, Now, ROW, Row, ident, in_pattern, joined, literal};

/// 48 bits: with fewer, placeholders in a UNIQUE column would keep colliding.
const MIN_RANDOM_CHARS: usize = 12;
const MAX_RANDOM_CHARS: usize = 32;

#[derive(Clone, Debug)]
pub struct Assignment {
    pub column: Column,
    pub value: Value,
}

#[derive(Clone, Debug)]
pub enum Value {
    Null,
    Now,
    Constant(String),
    Random {
        template: Template,
        chars: usize,
    },
    /// Places inside a JSON document, each with its new JSON.
    Paths(Vec<(JsonPath, String)>),
    /// A new value for a JSON column that leaves these paths as they are.
    Around(Box<Value>, Vec<JsonPath>),
    /// A list without the ids that the step is about. Only its statement can tell which those are.
    Shortened,
    /// Only in a `when`.
    Lookup(Lookup),
}

/// A column of the one row of a table that has these values.
#[derive(Clone, Debug)]
pub struct Lookup {
    pub(crate) table: String,
    pub(crate) column: String,
    pub(crate) values: Vec<Assignment>,
}

impl Lookup {
    /// Selects what is made of that column, over all such rows.
    pub fn select(&self, aggregate: impl Fn(&str) -> String) -> String {
        let row = Row::Named("lapse_named");
        let rows = all_in_place(&self.values, row);
        format!(
            "SELECT {} FROM {} {row} WHERE {rows}",
            aggregate(&row.column(&self.column)),
            self.table
        )
    }

    fn sql(&self) -> String {
        format!("({})", self.select(|column| format!("lapse.only_one(array_agg({column}))")))
    }
}

/// A dotted path into a JSON document.
#[derive(Clone, Debug, PartialEq)]
pub struct JsonPath(pub String);

impl JsonPath {
    pub(crate) fn is_list(&self) -> bool {
        self.0.split('.').any(|step| step == "*")
    }

    pub fn sql(&self) -> String {
        format!("ARRAY[{}]", joined(self.0.split('.').map(literal), ", "))
    }
}

impl Assignment {
    /// The assignment, or why the column can't take it and what to do about that.
    pub(crate) fn new(column: &Column, rewrite: &Rewrite) -> Result<Self, (String, &'static str)> {
        let Column { name, declared_type, .. } = column;
        let room = column.max_chars.unwrap_or(usize::MAX);
        let too_long =
            || (format!("the value doesn't fit `{name}`, a {declared_type}"), "shorten it");
        let is_time = column.kind().is_time();
        let value = match rewrite {
            _ if column.generated => {
                let message = format!("`{name}` is generated");
                return Err((message, "rewrite the columns it is made from"));
            }
            Rewrite::Null if column.not_null => {
                return Err((format!("`{name}` is NOT NULL"), "give it a `value` or a `template`"));
            }
            Rewrite::Null => Value::Null,
            Rewrite::Value(Constant::Text(text)) if is_time && text.eq_ignore_ascii_case("now") => {
                Value::Now
            }
            Rewrite::Value(constant) => match constant.to_string() {
                text if text.chars().count() > room => return Err(too_long()),
                text => Value::Constant(text),
            },
            Rewrite::Paths(_) if !column.may_have_paths() => {
                let message = format!("`{name}` is a {declared_type}, and has no paths");
                return Err((message, "use \"null\" or a `value`"));
            }
            Rewrite::Paths(paths) => {
                let json = |(path, value): (&String, _)| {
                    (JsonPath(path.clone()), serde_json::json!(value).to_string())
                };
                Value::Paths(paths.iter().map(json).collect())
            }
            Rewrite::Template(_) if !column.kind().is_text() => {
                let message = format!("`{name}` is a {declared_type}, and a template makes text");
                return Err((message, "use \"null\" or a `value`"));
            }
            Rewrite::Template(template) => {
                let fixed = template.before.chars().count() + template.after.chars().count();
                match room.saturating_sub(fixed).min(MAX_RANDOM_CHARS) {
                    chars if chars < MIN_RANDOM_CHARS => return Err(too_long()),
                    chars => Value::Random { template: template.clone(), chars },
                }
            }
        };
        Ok(Self { column: column.clone(), value })
    }

    pub fn constant(&self) -> Option<&str> {
        if let Value::Constant(text) = &self.value { Some(text) } else { None }
    }

    /// Whether no row can have both values.
    pub(crate) fn contradicts(&self, other: &Self) -> bool {
        self.column.name == other.column.name
            && match (&self.value, &other.value) {
                (Value::Constant(own), Value::Constant(other)) => own != other,
                (Value::Lookup(own), Value::Lookup(other)) => own
                    .values
                    .iter()
                    .any(|own| other.values.iter().any(|other| own.contradicts(other))),
                _ => false,
            }
    }

    /// What a text gets where it spells no JSON, or has no path to keep.
    fn without_paths(&self) -> Option<Self> {
        let Value::Around(value, _) = &self.value else { return None };
        let plain = Self { column: self.column.clone(), value: (**value).clone() };
        self.column.kind().is_text().then_some(plain)
    }

    /// Whether a live value can look like this one, so that only the ledger knows if Lapse wrote it.
    pub(crate) fn needs_note(&self) -> bool {
        matches!(self.value, Value::Now | Value::Random { .. })
    }

    pub(crate) fn new_value(&self) -> String {
        let (column, base_type) = (ROW.column(&self.column.name), &self.column.base_type);
        match &self.value {
            Value::Null => "NULL".to_owned(),
            Value::Shortened => column,
            Value::Lookup(lookup) => lookup.sql(),
            Value::Now if self.column.kind() == Kind::TimestampTz => {
                format!("{Now} AT TIME ZONE 'UTC'")
            }
            Value::Now => match &self.column.time_zone {
                Some(zone) => in_zone(&Now.to_string(), zone),
                None => Now.to_string(),
            },
            Value::Constant(text) => literal(text),
            // A json column that needs no change keeps its spelling.
            Value::Paths(_) | Value::Around(..) => {
                let mut new = format!("{}::{base_type}", document(&self.column, ROW, &self.value));
                if let Some(plain) = self.without_paths() {
                    new = format!("coalesce({new}, {})", plain.new_value());
                }
                format!("CASE WHEN {} THEN {column} ELSE {new} END", self.is_in_place(ROW))
            }
            Value::Random { template, chars } => format!(
                "{} || left(encode(sha256(uuid_send(gen_random_uuid())), 'hex'), {chars}) || {}",
                literal(&template.before),
                literal(&template.after)
            ),
        }
    }

    /// Whether the column looks as if it had this value. [`super::Dataset::has_written`] also asks the ledger.
    pub(crate) fn is_in_place(&self, row: Row) -> Cond {
        let column = row.column(&self.column.name);
        Cond::Sql(match &self.value {
            Value::Null => format!("{column} IS NULL"),
            Value::Shortened => return Cond::FALSE,
            Value::Lookup(lookup) => format!("{column} = {}", lookup.sql()),
            // The column may round up, and a trigger may write its own "now".
            Value::Now => match &self.column.time_zone {
                // Its clocks may have been put back an hour since.
                Some(zone) => format!(
                    "{column} <= greatest(lapse.now(), now()) AT TIME ZONE {} + interval '61 minutes'",
                    literal(zone)
                ),
                None => format!("{column} <= greatest(lapse.now(), now()) + interval '1 minute'"),
            },
            Value::Paths(_) | Value::Around(..) => {
                let new = document(&self.column, row, &self.value);
                let is_same =
                    format!("{new} IS NOT DISTINCT FROM {}::jsonb", self.column.json(row));
                match self.without_paths() {
                    Some(plain) => format!(
                        "CASE WHEN {new} IS NULL THEN {} ELSE {is_same} END",
                        plain.is_in_place(row)
                    ),
                    None => is_same,
                }
            }
            Value::Constant(text) if self.column.kind().is_text() => {
                format!("{column} = {}", literal(text))
            }
            // Compared as text, since json and point, among others, have no `=`.
            Value::Constant(text) => {
                format!("{column}::text = {}::{}::text", literal(text), self.column.declared_type)
            }
            Value::Random { template, .. } => {
                let (before, after) = (in_pattern(&template.before), in_pattern(&template.after));
                let random = format!("[0-9a-f]{{{MIN_RANDOM_CHARS},{MAX_RANDOM_CHARS}}}");
                format!("{column}::text ~ {}", literal(&format!("^{before}{random}{after}$")))
            }
        })
    }
}

/// What a JSON column becomes, as jsonb.
fn document(holder: &Column, row: Row, value: &Value) -> String {
    let column = holder.json(row);
    match value {
        Value::Paths(paths) => {
            paths.iter().fold(format!("{column}::jsonb"), |document, (path, json)| {
                format!("lapse.scrub({document}, {}, {})", path.sql(), literal(json))
            })
        }
        Value::Around(value, kept) => {
            kept.iter().fold(document(holder, row, value), |document, path| {
                format!("lapse.graft({document}, {column}::jsonb, {})", path.sql())
            })
        }
        Value::Constant(text) if holder.is_json() => format!("{}::jsonb", literal(text)),
        Value::Constant(text) => format!("lapse.as_json({})::jsonb", literal(text)),
        _ => "NULL::jsonb".to_owned(),
    }
}

/// Adds an assignment. It replaces an earlier one to the same column, unless both write to paths.
pub(crate) fn merge(all: &mut Vec<Assignment>, new: Assignment) {
    let Some(old) = all.iter_mut().find(|old| old.column.name == new.column.name) else {
        return all.push(new);
    };
    match (&mut old.value, new.value) {
        (Value::Paths(paths), Value::Paths(more)) => paths.extend(more),
        // The whole document goes, and the path with it.
        (_, Value::Paths(_)) => {}
        (old, new) => *old = new,
    }
}

pub(crate) fn all_in_place<'a>(all: impl IntoIterator<Item = &'a Assignment>, row: Row) -> Cond {
    Cond::all(all.into_iter().map(|assignment| assignment.is_in_place(row)))
}

pub(crate) fn set_clause<'a>(all: impl IntoIterator<Item = &'a Assignment>) -> String {
    let set = |rule: &Assignment| format!("{} = {}", ident(&rule.column.name), rule.new_value());
    joined(all.into_iter().map(set), ",\n  ")
}
