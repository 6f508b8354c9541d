//! Changes and deletes data. Knows no AMQP.
//!
//! `run` takes a `turn` on a run, and hands each task to `rows`, directly or through `work`. Destructive SQL runs
//! only under a [`lapse_rulebook::Permit`], and objects are removed only with a [`lapse_ledger::Fenced`] transaction.

pub mod access;
pub mod brake;
mod elsewhere;
pub mod guard;
pub mod heirs;
pub mod inactivity;
mod notes;
pub mod reapply;
pub mod refusals;
mod rows;
mod run;
pub mod sandbox;
mod telemetry;
mod turn;
mod witness;
mod work;

pub use elsewhere::store_check::unmatched_files;
pub use run::Eraser;
pub use telemetry::start_counters;
pub use turn::Pace;
pub use work::request;
