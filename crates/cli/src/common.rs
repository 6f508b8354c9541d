//! What all commands share.

pub(crate) mod forecast;
pub(crate) mod inputs;
pub(crate) mod limits;
pub(crate) mod output;
pub(crate) mod policy_file;
pub(crate) mod progress;
pub(crate) mod table;
pub(crate) mod text_file;
pub(crate) mod upgrade;
pub(crate) mod wording;
