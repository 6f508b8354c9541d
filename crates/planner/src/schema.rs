//! What the database says about the application's tables.

pub mod catalog;
pub(crate) mod guesses;
mod placeholder;
mod quirks;

pub(crate) use catalog::{Catalog, Column, ForeignKey, Kind, Table};
pub(crate) use placeholder::placeholder;
pub use quirks::{Quirk, Quirks};
pub(crate) use quirks::{collation, minds_null};
