//! The SQL that workers run: find a step's rows, lock a batch of them, change it, count what is left.

mod addresses;
mod bystanders;
mod change;
mod changed;
mod disabling;
mod ends;
mod finding;
mod flags;
mod folders;
mod history;
mod knot;
mod lists;
mod loose;
mod notes;
mod objects;
mod partitions;
mod people;
mod requests;
mod rows;
mod subjects;

pub(crate) use addresses::{any_of, in_batch, is_among, is_listed, prefixed, select};
pub(crate) use bystanders::hooks;
pub use bystanders::{Bystander, bystanders};
pub use change::{Change, splits_by_subject, takes_subjects};
pub use disabling::{Disabling, restore_sql};
pub use ends::forget_loose_ends;
pub use finding::{find_expired, links_within, lock};
pub use flags::forget_flags;
pub use history::{History, histories};
pub use notes::adopt_shells;
pub use partitions::expired_partitions;
pub use requests::Question;
pub use rows::StepRows;
pub(crate) use rows::{going, is_pending};
pub use subjects::taken_accounts;
