//! Which subjects a run takes.

use chrono::{DateTime, Utc};
use lapse_events::SubjectKind;

#[derive(Clone, Copy, Debug)]
pub struct Selection {
    pub kind: SubjectKind,
    pub as_of: DateTime<Utc>,
    /// Leaves out shells, and subjects that no erase job has come to yet.
    pub only_interrupted: bool,
    /// Leaves out the subjects that are erased already.
    pub spares_erased: bool,
}
