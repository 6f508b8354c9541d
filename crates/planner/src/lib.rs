//! Turns a policy and a schema into ordered SQL steps, and checks that the two fit. No I/O.
//!
//! Data flows from the [`catalog`] through `binding` into the [`model`]. The [`rules`] decide each row's fate, a
//! [`Plan`] orders the steps of one task, and [`statements`] writes them. `checks` and `guard` read the same model.

mod binding;
pub mod catalog;
mod checks;
mod guard;
pub mod model;
mod plan;
pub mod rules;
pub mod sql;
pub mod statements;

pub use binding::{Inferred, Shift};
pub use guard::{Function, Guard, Guards, Trigger};
pub use model::{Key, Model};
pub use plan::{Action, Demand, Plan, Rows, Step, Task};
pub use rules::{CleanupOwner, HoldShape, Holds, Terms};
pub use sql::{Destructive, Footprint, Param, Statement};

#[cfg(test)]
mod tests;
