//! The rules that decide a row's fate, each as a search along links.

mod coverage;
mod doom;
mod holds;
mod lifeline;
mod lineage;
mod owner;
mod periods;

pub(crate) use coverage::{Coverage, Shapes, Targets};
pub(crate) use doom::{Cause, Doom};
pub use holds::{HoldShape, Holds, Terms};
pub(crate) use lifeline::{is_kept_alive, is_kept_alive_among};
pub(crate) use lineage::lineage;
pub(crate) use periods::Periods;
