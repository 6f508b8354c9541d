//! Reads what the database says about the application's tables.

mod members;
mod quirks;
mod tables;

pub use quirks::{read_quirks, read_quirks_in_full};
pub use tables::{read, read_in_full};
