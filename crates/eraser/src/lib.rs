//! Changes and deletes data. Knows no AMQP.
//!
//! `run` takes a `turn` on a run, and hands each task to `rows`, directly or through `work`.
//! `rows::batch::apply` is the one function that runs destructive SQL. It needs a `Permit`, which only
//! the barrier and the fence together can give, or a plan that destroys nothing a hold could cover, or a
//! transaction that can't commit. The exception is `elsewhere::large_objects`, which unlinks large objects
//! in a transaction of its own, behind the same barrier and fence.

pub mod access;
mod elsewhere;
pub mod guard;
pub mod heirs;
pub mod reapply;
mod rehearsal;
mod rows;
mod run;
mod telemetry;
mod turn;
mod work;

#[doc(hidden)]
pub use lapse_inspector::{audit, dry_run, explain, preview, remnants};
#[doc(hidden)]
pub use lapse_rulebook::{Error, Rulebook, catalog};
pub use rehearsal::Rehearsal;
pub use run::Eraser;
pub use turn::{Pace, Waiting};
pub use work::request;
