//! The places outside PostgreSQL that Lapse erases from: object stores and Redis. Knows no SQL.
//!
//! No error here quotes a key, since a key can have a person's name in it.

mod objects;
mod sessions;

pub use objects::{Download, Listing, ObjectStore, Upload, Version};
pub use sessions::{Connection, Owner, Progress, Redis, Revoked};

/// The stores that this process is configured with.
#[derive(Default)]
pub struct Stores {
    pub objects: Option<ObjectStore>,
    pub redis: Option<Redis>,
}

type Result<T, E = StoreError> = std::result::Result<T, E>;

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[error("{0}")]
pub struct StoreError(pub String);

impl StoreError {
    fn new(cause: impl Into<String>) -> Self {
        Self(cause.into())
    }
}
