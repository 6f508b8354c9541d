//! Turns a policy and a schema into ordered SQL steps, and checks that the two fit. No I/O.
//!
//! Data flows from `schema` through `binding` into the `model`. The `rules` decide each row's fate, a
//! [`Plan`] orders the steps of one task, and [`statements`] writes them. `checks`, `guard` and
//! [`inspection`] read the same model, and `draft` writes a first policy.

mod binding;
mod checks;
mod draft;
mod guard;
pub mod inspection;
mod model;
mod plan;
mod rules;
mod schema;
pub mod sql;
pub mod statements;

pub use binding::{Inferred, Shift};
pub use checks::{Probe, Suspicion};
pub use draft::{Drafter, Evidence};
pub use guard::{Function, Guard, Trigger};
pub use model::{Key, Model};
pub use plan::{Action, Demand, Plan, Step, Task};
pub use rules::{Claimant, HoldShape, Holds, Terms};
pub use schema::catalog;
pub use sql::{Destructive, Param, Statement};

#[cfg(test)]
mod tests;
