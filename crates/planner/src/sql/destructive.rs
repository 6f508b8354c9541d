//! SQL that destroys something of the application's.

use std::fmt;

use super::statement::{Param, Statement};

/// A statement that deletes or changes the application's rows, drops a partition or unlinks a large object.
///
/// Only this crate can make one, and it never gives up its [`Statement`]. So the functions that run queries can't run it.
#[derive(Clone, Debug)]
pub struct Destructive {
    statement: Statement,
    needs_fence: bool,
    pub footprint: Footprint,
}

/// What the guard is told about a statement. It judges every other change that it sees while the statement runs.
#[derive(Clone, Debug, Default)]
pub struct Footprint {
    /// What the statement itself does, each as an operation and the name of a table's guard.
    pub own: Vec<String>,
    /// The columns that it means to change, with those that a trigger may change along with them.
    pub columns: Vec<String>,
    /// The triggers, rules and foreign keys that it is known to set off, in words.
    pub hooks: Vec<String>,
}

impl Destructive {
    pub(crate) fn new(statement: Statement, footprint: Footprint) -> Self {
        Self { statement, needs_fence: true, footprint }
    }

    /// For a statement that only ends access, gives it back or sets hold flags, which no hold stops.
    pub(crate) fn unfenced(statement: Statement, footprint: Footprint) -> Self {
        Self { statement, needs_fence: false, footprint }
    }

    pub fn needs_fence(&self) -> bool {
        self.needs_fence
    }

    pub fn params(&self) -> Vec<Param> {
        self.statement.params()
    }

    /// The SQL for a caller that binds these parameters, in this order.
    pub fn numbered(&self, params: &[Param]) -> String {
        self.statement.numbered(params)
    }
}

impl fmt::Display for Destructive {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.statement.fmt(f)
    }
}
