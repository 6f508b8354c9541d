//! The small value types of the policy file.

use std::collections::BTreeMap;
use std::fmt;
use std::marker::PhantomData;

use lapse_events::SubjectKind;
use schemars::JsonSchema;
use serde::de::value::MapAccessDeserializer;
use serde::de::{self, MapAccess, Visitor};
use serde::{Deserialize, Deserializer};

use crate::{Lifetime, Period};

/// One column name, or a list of them.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(from = "OneOrMany")]
pub struct Columns(pub Vec<String>);

#[derive(Deserialize)]
#[serde(untagged, expecting = "expected a column name or a list of column names")]
enum OneOrMany {
    One(String),
    Many(Vec<String>),
}

impl From<OneOrMany> for Columns {
    fn from(columns: OneOrMany) -> Self {
        match columns {
            OneOrMany::One(column) => Self(vec![column]),
            OneOrMany::Many(columns) => Self(columns),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum ClockUnit {
    Seconds,
    Milliseconds,
}

/// A value for a column.
#[derive(Clone, Debug, PartialEq, Deserialize, serde::Serialize, JsonSchema)]
#[serde(untagged, expecting = "expected a string, a number, true or false")]
pub enum Constant {
    Boolean(bool),
    Integer(i64),
    Float(f64),
    Text(String),
}

impl fmt::Display for Constant {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Boolean(value) => value.fmt(f),
            Self::Integer(value) => value.fmt(f),
            Self::Float(value) => value.fmt(f),
            Self::Text(value) => value.fmt(f),
        }
    }
}

/// Text around one `{random}`.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub struct Template {
    pub before: String,
    pub after: String,
}

impl TryFrom<String> for Template {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        match text.split("{random}").collect::<Vec<_>>()[..] {
            [before, after] => Ok(Self { before: before.to_owned(), after: after.to_owned() }),
            _ => Err("a template has exactly one `{random}`; for fixed text use `value`"),
        }
    }
}

/// What anonymizing writes into a column.
#[derive(Clone, Debug, PartialEq)]
pub enum Rewrite {
    Null,
    Value(Constant),
    Template(Template),
    /// For a JSON column: each dotted path with its new value, or `None` for null.
    Paths(BTreeMap<String, Option<Constant>>),
}

impl<'de> Deserialize<'de> for Rewrite {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        #[derive(Deserialize)]
        #[serde(deny_unknown_fields)]
        struct Fields {
            value: Option<Constant>,
            template: Option<Template>,
            paths: Option<BTreeMap<String, Rewrite>>,
        }
        const FORMS: &str =
            "\"null\", { value = ... }, { template = \"...\" } or { paths = { ... } }";
        let expected = || de::Error::custom(format!("expected {FORMS}"));
        let fields: Fields = match deserializer.deserialize_any(TextOrTable(FORMS, PhantomData))? {
            Form::Text(text) if text.eq_ignore_ascii_case("null") => return Ok(Self::Null),
            Form::Text(_) => return Err(expected()),
            Form::Table(fields) => fields,
        };
        match (fields.value, fields.template, fields.paths) {
            (Some(value), None, None) => Ok(Self::Value(value)),
            (None, Some(template), None) => Ok(Self::Template(template)),
            (None, None, Some(paths)) if !paths.is_empty() => {
                let hint = "a path takes \"null\" or { value = ... }; quote a dotted one";
                let value = |(path, rule)| match rule {
                    Self::Null => Ok((path, None)),
                    Self::Value(value) => Ok((path, Some(value))),
                    _ => Err(de::Error::custom(hint)),
                };
                paths.into_iter().map(value).collect::<Result<_, _>>().map(Self::Paths)
            }
            _ => Err(expected()),
        }
    }
}

/// How long rows live: a fixed time, or what a setting says.
#[derive(Clone, Debug, PartialEq)]
pub enum Retention {
    Fixed(Option<Period>),
    Setting(String),
}

impl<'de> Deserialize<'de> for Retention {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        #[derive(Deserialize)]
        #[serde(deny_unknown_fields)]
        struct Fields {
            setting: String,
        }
        const FORMS: &str = "a period like \"30 days\", or { setting = \"name\" }";
        match deserializer.deserialize_any(TextOrTable(FORMS, PhantomData))? {
            Form::Text(text) => {
                Ok(Self::Fixed(Lifetime::try_from(text).map_err(de::Error::custom)?.0))
            }
            Form::Table(Fields { setting }) => Ok(Self::Setting(setting)),
        }
    }
}

/// Unlike an untagged enum, this keeps the error and the position from inside the table.
struct TextOrTable<Table>(&'static str, PhantomData<Table>);

enum Form<Table> {
    Text(String),
    Table(Table),
}

impl<'de, Table: Deserialize<'de>> Visitor<'de> for TextOrTable<Table> {
    type Value = Form<Table>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.0)
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Self::Value, E> {
        Ok(Form::Text(text.to_owned()))
    }

    fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<Self::Value, A::Error> {
        Table::deserialize(MapAccessDeserializer::new(map)).map(Form::Table)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Subjects {
    Accounts,
    Workspaces,
}

impl Subjects {
    pub fn kind(self) -> SubjectKind {
        match self {
            Self::Accounts => SubjectKind::Account,
            Self::Workspaces => SubjectKind::Workspace,
        }
    }
}
