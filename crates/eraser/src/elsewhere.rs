//! What lies outside the database: objects, sessions in Redis, and other services.

mod folders;
mod large_objects;
mod naming;
pub(crate) mod objects;
pub(crate) mod participants;
pub(crate) mod pins;
mod prefixes;
mod presence;
pub(crate) mod sessions;
pub(crate) mod store_check;
