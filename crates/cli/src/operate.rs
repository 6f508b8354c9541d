//! For on-call: seeing what Lapse is doing, and stepping in.

pub(crate) mod backup;
pub(crate) mod blocker;
pub(crate) mod brake;
mod consequences;
pub(crate) mod dlq;
pub(crate) mod erasure;
pub(crate) mod hold;
pub(crate) mod job;
pub(crate) mod object;
pub(crate) mod pause;
pub(crate) mod request;
pub(crate) mod send;
pub(crate) mod status;
