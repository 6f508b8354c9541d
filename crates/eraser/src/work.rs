//! The kinds of work that take more than a plain pass.

pub(crate) mod erasure;
pub(crate) mod flags;
pub(crate) mod housekeeping;
pub mod request;
