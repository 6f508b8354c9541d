//! The kinds of work that take more than a plain pass.

mod application_first;
pub(crate) mod chunks;
mod conclusion;
pub(crate) mod erasure;
pub(crate) mod flags;
pub(crate) mod housekeeping;
mod last_look;
pub(crate) mod orphans;
pub(crate) mod parts;
pub mod request;
mod revisit;
mod stopping;
