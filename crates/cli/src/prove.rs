//! Showing what has gone, what is kept, and why.

pub(crate) mod audit;
pub(crate) mod explain;
pub(crate) mod extract;
pub(crate) mod keys;
pub(crate) mod receipt;
pub(crate) mod report;
pub(crate) mod search;
pub(crate) mod verify;
