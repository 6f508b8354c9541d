//! Connections, transactions, locks and errors.

mod address;
mod error;
mod locks;
mod plans;
mod pool;
mod sandbox;
mod stand_in;
mod transaction;
mod unsent;
mod watch;

pub use address::Address;
pub use error::{DbError, Fault, Result};
pub(crate) use locks::{LOCK_CLASS, Lock};
pub use sandbox::Sandbox;
pub use transaction::{Ledger, Limits, Patience, Tx};
pub(crate) use unsent::Unsent;
pub use watch::watched;

/// A query with the crate's own pieces of SQL in it.
macro_rules! query {
    ($kind:ident, $($text:tt)*) => { sqlx::$kind(sqlx::AssertSqlSafe(format!($($text)*))) };
}
pub(crate) use query;
pub(crate) use stand_in::MIGRATIONS;

/// One value of each item, as an array for `unnest`.
pub(crate) fn column<'a, Item, Value>(
    items: &'a [Item],
    value: impl Fn(&'a Item) -> Value,
) -> Vec<Value> {
    items.iter().map(value).collect()
}
