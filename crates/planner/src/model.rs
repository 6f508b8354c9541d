//! The policy with every name resolved against the schema. Every later stage reads it.

mod assignment;
mod clock;
mod dataset;
mod ends;
mod graph;
mod key;
mod link;
mod list;
mod lookalikes;
mod rewrites;

pub(crate) use assignment::{Assignment, JsonPath, Value, all_in_place, merge, set_clause};
pub(crate) use clock::{Clock, Reading};
pub(crate) use dataset::{Dataset, DatasetId, Folder, LinkId, Span};
pub(crate) use ends::{END, End};
pub(crate) use graph::Members;
pub use graph::Model;
pub(crate) use key::IdValue;
pub use key::Key;
pub(crate) use link::{Link, Memory, Pair};
pub(crate) use list::LISTED;
