//! What Lapse sends. Each message commits with the change that caused it.

pub mod notices;
pub mod outbox;
