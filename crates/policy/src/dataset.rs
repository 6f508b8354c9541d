//! A `[datasets.NAME]` section and its links. docs/policy.md describes each key.

use std::collections::BTreeMap;

use lapse_events::Role;
use schemars::JsonSchema;
use serde::Deserialize;

use crate::{ClockUnit, Columns, Constant, Folder, Period, Retention, Rewrite};

#[derive(Clone, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct Dataset {
    /// As written in SQL. Default: the dataset's name.
    pub table: Option<String>,
    /// Default: the primary key.
    pub key: Option<Columns>,
    pub links: Vec<Link>,
    /// The link column that decides a row's workspace.
    pub workspace_via: Option<Columns>,
    /// The link column that decides a row's account.
    pub account_via: Option<Columns>,
    /// When a row was written. Default: `created_at`.
    pub created: Option<String>,
    /// What periods count from: the first of these columns that is not NULL.
    pub clock: Columns,
    pub clock_unit: Option<ClockUnit>,
    /// The zone of its `timestamp` and `date` columns. Default: the policy's `time_zone`.
    pub time_zone: Option<String>,
    pub delete_after: Option<Retention>,
    pub anonymize_after: Option<Retention>,
    /// An SQL condition that a due row must also meet.
    pub expire_if: Option<String>,
    pub delete_only_anonymized: bool,
    /// Drop a partition whose range and rows are all due, instead of deleting its rows.
    pub drop_partitions: bool,
    /// A floor, before which nothing deletes the row.
    pub keep_at_least: Option<Period>,
    /// Only their own jobs touch these rows.
    pub immutable: bool,
    pub anonymize: BTreeMap<String, Rewrite>,
    /// Credentials, which go at once and which no hold covers.
    pub revoke: bool,
    /// A boolean column that marks a held row.
    pub hold_flag: Option<String>,
    pub deletable_by: Vec<Role>,
    /// Whether an emergency deletion may name the dataset.
    pub emergency: Option<bool>,
    /// The only columns that a request may clear.
    pub clearable: Vec<String>,
    /// Columns that hold object keys, or keys that are made from columns, like "avatars/{avatar}".
    pub files: Vec<String>,
    /// Folders of objects that go with a row, like "previews/{id}/".
    pub folders: Vec<Folder>,
    /// When periods start, if not at the clock itself.
    pub counts_from: Option<CountsFrom>,
    /// What receipts and extracts call it, like "Invoices".
    pub label: Option<String>,
    /// Nothing that is meant for the person concerned names it, or what belongs to its rows. Default: if its
    /// name looks so.
    pub confidential: Option<bool>,
    /// Whether an extract has its rows. Default: unless they look like credentials or history.
    pub extract: Option<bool>,
    /// Whether an extract has each of these columns. Default: unless it looks like a secret.
    pub extract_columns: BTreeMap<String, bool>,
}

impl Dataset {
    /// The table as written in SQL.
    pub fn table_name<'a>(&'a self, dataset: &'a str) -> &'a str {
        self.table.as_deref().unwrap_or(dataset)
    }

    /// The words that follow one of the dataset's periods in a message.
    pub fn start_of_periods(&self) -> &'static str {
        self.counts_from.map_or("", |CountsFrom::YearEnd| " from the end of the year")
    }

    /// The same for a period after which rows go, which is untrue without its condition.
    pub fn terms_of_periods(&self) -> String {
        let condition = self.condition().map(|condition| format!(", only if {condition}"));
        self.start_of_periods().to_owned() + &condition.unwrap_or_default()
    }

    /// `expire_if`, on one line.
    pub fn condition(&self) -> Option<String> {
        Some(Vec::from_iter(self.expire_if.as_ref()?.split_whitespace()).join(" "))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum CountsFrom {
    YearEnd,
}

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Link {
    pub column: Columns,
    pub to: String,
    /// The parent's columns, where they are not its key.
    pub references: Option<Columns>,
    /// Where the id is inside a JSON column, like "user.id".
    pub path: Option<String>,
    /// Values that a row's other columns must have, such as the type beside a polymorphic id.
    #[serde(default)]
    pub when: BTreeMap<String, Expected>,
    /// Compares text whatever its case, as for a mail address.
    #[serde(default)]
    pub ignore_case: bool,
    /// The parent that a cleared link points to, where it can't be NULL.
    pub ghost: Option<Constant>,
    /// A column of the parent that counts the rows with this link.
    pub counter: Option<String>,
    /// `false`: a held row doesn't keep its parent whole, which may then become a shell.
    pub pins: Option<bool>,
    /// What becomes of the row when its parent goes.
    pub on_delete: OnDelete,
    /// For a link to the accounts: what a member's removal does to their rows in that workspace.
    pub on_leave: Option<OnDelete>,
    /// The parent goes with the last row that points at it.
    #[serde(default)]
    pub owns_parent: bool,
    /// A value that names no parent is no orphan.
    #[serde(default)]
    pub optional: bool,
    /// Whether the link makes a row part of its parent's extract, whoever else the row names. A list gives
    /// that extract only these columns.
    #[serde(default)]
    pub extract: Option<Extract>,
}

/// What a `when` asks of a column.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(untagged, expecting = "expected a string, a number, true, false, or a table of those")]
pub enum Expected {
    Value(Constant),
    /// The id of the one row that has these values, in the table that the column's foreign key refers to.
    Named(BTreeMap<String, Constant>),
}

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(untagged, expecting = "expected true, false or a list of columns")]
pub enum Extract {
    Whole(bool),
    Columns(Vec<String>),
}

impl Link {
    /// A link to the parent's key, with every other option at its default.
    pub fn plain(column: Vec<String>, to: &str, on_delete: OnDelete) -> Self {
        Self {
            column: Columns(column),
            to: to.to_owned(),
            references: None,
            path: None,
            when: BTreeMap::new(),
            ignore_case: false,
            ghost: None,
            counter: None,
            pins: None,
            on_delete,
            on_leave: None,
            owns_parent: false,
            optional: false,
            extract: None,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum OnDelete {
    Delete,
    Anonymize,
    Detach,
    Keep,
}

impl OnDelete {
    /// Whether the parent owns the child, so that a hold on it reaches further down.
    pub fn owns(self) -> bool {
        matches!(self, Self::Delete | Self::Keep)
    }
}
