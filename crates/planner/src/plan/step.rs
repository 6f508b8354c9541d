//! One kind of change to one dataset.

use lapse_events::outgoing::Counts;

use crate::model::{Assignment, DatasetId, LinkId};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    Delete,
    Anonymize,
    Detach,
    /// Disabling, flagging and unflagging destroy nothing.
    Disable,
    Flag,
    Unflag,
}

/// Every step can be repeated.
#[derive(Debug)]
pub struct Step {
    pub dataset: DatasetId,
    pub rows: Rows,
    pub action: Action,
    pub(crate) assignments: Vec<Assignment>,
    /// What a [`Rows::Cycle`] does to each of its datasets.
    pub(crate) parts: Vec<Step>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Rows {
    /// Past `delete_after`, in a dataset that nothing links to.
    Expired,
    DueForAnonymizing,
    /// Reached by the deletion, with no child left.
    Due,
    /// Reached by the deletion, and kept only by rows that can go in the same statement.
    Cycle,
    /// Reached by the deletion, but still linked to by a row that stays.
    Shells,
    /// Linked by this `anonymize` or `detach` link to a row that the deletion reaches.
    Losing(LinkId),
    /// Linked to such a row by a foreign key, and covered by no link's `when`. They stop the work.
    Strays(LinkId),
    /// Named by a request that rewrites them.
    Named,
    /// Named by a member's removal, which cuts this link.
    Leaving(LinkId),
    /// Under a legal hold, with no flag.
    Unflagged,
    /// Flagged by Lapse, and no longer under a legal hold.
    Released,
}

impl Step {
    pub(crate) fn new(id: DatasetId, rows: Rows, action: Action, rules: Vec<Assignment>) -> Self {
        Self { dataset: id, rows, action, assignments: rules, parts: Vec::new() }
    }

    /// The changes that its statement makes: mostly just itself.
    pub fn parts(&self) -> &[Step] {
        if self.parts.is_empty() { std::slice::from_ref(self) } else { &self.parts }
    }

    pub fn action(&self) -> Action {
        self.action
    }
}

impl Action {
    /// The counts that a run records when this action changes so many rows.
    pub fn counts(self, rows: i64) -> Counts {
        match self {
            Self::Delete => Counts { deleted: rows, ..Counts::default() },
            Self::Anonymize => Counts { anonymized: rows, ..Counts::default() },
            Self::Detach => Counts { detached: rows, ..Counts::default() },
            Self::Disable | Self::Flag | Self::Unflag => Counts::default(),
        }
    }
}
