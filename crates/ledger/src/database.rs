//! Connections, transactions, locks and errors.

mod error;
mod fenced;
pub(crate) mod format;
mod locks;
mod plans;
mod pool;
mod query;
mod sandbox;
mod savepoints;
mod stand_in;
mod transaction;
mod unsent;
mod url;
mod watch;

pub use error::{DbError, Fault, Result};
pub use fenced::Fenced;
pub(crate) use locks::{LOCK_CLASS, Lock};
pub(crate) use query::{column, sql};
pub use sandbox::Sandbox;
pub use transaction::{Ledger, Limits, Patience, Tx};
pub use unsent::Lane;
pub(crate) use unsent::Unsent;
pub use url::DatabaseUrl;
pub use watch::watched;
