//! One kind of change to one dataset.

use lapse_events::outgoing::Counts;

use crate::model::{Assignment, DatasetId, LinkId};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    Delete,
    Anonymize,
    Detach,
    /// These three destroy nothing.
    Disable,
    Flag,
    Unflag,
}

/// Every step can be repeated.
#[derive(Debug)]
pub struct Step {
    pub(crate) dataset: DatasetId,
    pub(crate) rows: Rows,
    pub(crate) action: Action,
    pub(crate) assignments: Vec<Assignment>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Rows {
    /// Past `delete_after`, in a dataset that nothing links to.
    Expired,
    DueForAnonymizing,
    /// Reached by the deletion, with no child left.
    Due,
    /// Reached by the deletion, but still linked to by a row that stays.
    Shells,
    /// Linked by this `anonymize` or `detach` link to a row that the deletion reaches.
    Losing(LinkId),
    /// Named by a request that rewrites them.
    Named,
    /// Under a legal hold, with no flag.
    Unflagged,
    /// Flagged by Lapse, and no longer under a legal hold.
    Released,
}

impl Step {
    pub fn action(&self) -> Action {
        self.action
    }
}

impl Action {
    /// So many rows as a run counts them.
    pub fn counts(self, rows: i64) -> Counts {
        match self {
            Self::Delete => Counts { deleted: rows, ..Counts::default() },
            Self::Anonymize => Counts { anonymized: rows, ..Counts::default() },
            Self::Detach => Counts { detached: rows, ..Counts::default() },
            Self::Disable | Self::Flag | Self::Unflag => Counts::default(),
        }
    }
}
