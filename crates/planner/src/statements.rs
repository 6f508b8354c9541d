//! The SQL that workers run: find a step's rows, lock a batch of them, change it, count what is left.

mod addresses;
mod change;
mod changed;
mod cycle_members;
mod cycles;
mod disabling;
mod finding;
mod flags;
mod folders;
mod footprints;
mod history;
mod lists;
mod notes;
mod objects;
mod orphan_candidates;
mod partitions;
mod people;
mod requests;
mod rows;
mod scopes;
mod subjects;

pub use addresses::{any_of, count, in_batch, is_among, is_listed, prefixed, select};
pub use change::{Change, splits_by_subject, takes_subjects};
pub use disabling::{Disabling, restore};
pub use finding::{find_expired, links_within};
pub use flags::forget_flags;
pub use footprints::hooks;
pub use history::{History, forget_former_owners, histories};
pub use notes::adopt_shells;
pub use objects::unlink_large_objects;
pub use orphan_candidates::forget_orphan_candidates;
pub use partitions::{drop_partition, expired_partitions};
pub use requests::Question;
pub use rows::{StepRows, going, is_pending};
pub use subjects::{moved_accounts, taken_accounts};
