//! With default settings, one slip destroys little, and nothing leaks.

mod brake;
mod clocks;
mod conditions;
mod drafts;
mod files;
mod last_admin;
mod others;
mod pages;
mod policies;
mod withheld;

use crate::support::*;

const OWN: &str = "user_id users delete";

/// A link of a history or a feed to rows of this table.
fn about(table: &str, how: &str) -> String {
    format!("row_id {table} {how} when.kind = '{table}'")
}
