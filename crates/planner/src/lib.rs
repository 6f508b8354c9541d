//! Turns a policy and a catalog into ordered SQL steps, and checks that the two fit. No I/O.
//!
//! [`Model::bind`] resolves the policy's names. The rules (held, pinned, due, doomed) are each a
//! search along links, which [`walk`] writes as SQL. A [`Plan`] orders the steps of one task.

mod assignment;
mod audit;
mod bind;
pub mod catalog;
mod check;
mod clock;
mod demand;
mod draft;
mod drift;
mod explain;
mod guard;
mod guesses;
mod key;
mod link;
mod model;
mod order;
mod people;
mod plan;
mod preview;
mod quirks;
mod remnants;
mod rules;
mod sql;
mod statements;
mod subject;
mod walk;

pub use audit::Inspection;
pub use check::Probe;
pub use demand::Demand;
pub use draft::draft;
pub use explain::Query;
pub use guard::{Function, Guard, Trigger};
pub use key::Key;
pub use model::Model;
pub use plan::{Action, Plan, Step, Task};
pub use preview::Exposure;
pub use quirks::{Quirk, Quirks};
pub use remnants::Remnant;
pub use rules::{HoldShape, Holds, Terms};
pub use statements::{Branch, Question, Relation};
pub use subject::{Disabling, restore_sql};

#[cfg(test)]
mod tests;
