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
}

impl Destructive {
    pub(crate) fn new(statement: Statement) -> Self {
        Self { statement, needs_fence: true }
    }

    /// For a statement that only ends access or sets hold flags, and so touches nothing that a hold covers.
    pub(crate) fn unfenced(statement: Statement) -> Self {
        Self { statement, needs_fence: false }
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
