//! The policy with every name resolved against the schema. Every later stage reads it.

mod assignment;
mod clock;
mod dataset;
mod graph;
mod key;
mod link;
mod list;
mod made_key;
mod orphan_candidates;
mod rewrites;
mod written;

pub use assignment::{Assignment, Lookup, Value};
pub(crate) use assignment::{JsonPath, all_in_place, merge, set_clause};
pub(crate) use clock::Clock;
pub use clock::Reading;
pub use dataset::{Dataset, DatasetId, Folder, LinkId, Span};
pub use graph::{Members, Model};
pub use key::{IdValue, Key};
pub(crate) use link::SecretDigest;
pub use link::{Link, Pair};
pub(crate) use list::LISTED;
pub use made_key::{KeyPart, MadeKey};
pub use orphan_candidates::{ORPHAN, OrphanKind};
pub use written::Written;
