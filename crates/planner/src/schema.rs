//! What the database says about the application's tables.

pub mod catalog;
pub(crate) mod guesses;
mod placeholder;

pub(crate) use catalog::{Catalog, Column, ForeignKey, Generation, Kind, Table};
pub(crate) use placeholder::placeholder;
