//! Looks for values in every table. It uses no link, and so can find what the links miss.

mod contacts;
mod needles;
mod relations;
mod scan;
mod spelling;

pub use contacts::Contact;
pub use needles::{Needles, needle};
pub use relations::{Relation, relations};
pub use scan::{Hit, Outcome, Place, Progress, scan, search, why_unfinished};
