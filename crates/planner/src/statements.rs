//! The SQL that workers run: find a step's rows, lock a batch of them, change it, count what is left.

mod addresses;
mod change;
mod disabling;
mod flags;
mod objects;
mod partitions;
mod people;
mod requests;
mod rows;

pub(crate) use addresses::{at_addresses, is_among, prefixed, select};
pub use change::{Change, takes_subjects};
pub use disabling::{Disabling, restore_sql};
pub use flags::forget_flags;
pub use partitions::expired_partitions;
pub use requests::Question;
pub(crate) use rows::going;
pub use rows::{StepRows, count_in_range, find_expired, links_within, lock};
