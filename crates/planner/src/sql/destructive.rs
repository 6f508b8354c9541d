//! SQL that destroys something of the application's.

use std::fmt;

use super::statement::{Param, Statement};

/// A statement that deletes or changes the application's rows, drops a partition or unlinks a large object.
///
/// Only this crate can make one, and it never gives up its [`Statement`]. So the functions that run queries can't run it.
#[derive(Clone, Debug)]
pub struct Destructive(pub(crate) Statement);

impl Destructive {
    pub fn params(&self) -> Vec<Param> {
        self.0.params()
    }

    /// The SQL for a caller that binds these parameters, in this order.
    pub fn numbered(&self, params: &[Param]) -> String {
        self.0.numbered(params)
    }
}

impl fmt::Display for Destructive {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
