//! What all commands share.

pub(crate) mod inputs;
pub(crate) mod output;
pub(crate) mod policy_file;
pub(crate) mod progress;
