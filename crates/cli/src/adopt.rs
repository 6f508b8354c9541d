//! From a schema to a policy in force.

pub(crate) mod check;
pub(crate) mod graph;
pub(crate) mod init;
pub(crate) mod plan;
pub(crate) mod policy;
pub(crate) mod preflight;
pub(crate) mod rehearse;
pub(crate) mod setup;
