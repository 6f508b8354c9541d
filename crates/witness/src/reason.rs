//! Why a row stays although a deletion reaches it.

use std::fmt;

use lapse_planner::model::Dataset;
use serde::{Serialize, Serializer};

/// It is displayed and serialized in words, and forecasts list the reasons in this order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, sqlx::Type)]
#[sqlx(type_name = "text", rename_all = "lowercase")]
pub enum KeepReason {
    Policy,
    YoungChild,
    Pinned,
    Hold,
    Shell,
    Immutable,
    OtherWorkspace,
    Stray,
    Floor,
    Referenced,
    Pending,
}

impl KeepReason {
    /// For a row of this dataset that no request or cascade may touch.
    pub fn of_retained(dataset: &Dataset) -> Self {
        if dataset.immutable { Self::Immutable } else { Self::Floor }
    }

    /// The name that it has in SQL and in receipts.
    pub(crate) fn code(self) -> String {
        format!("{self:?}").to_lowercase()
    }
}

impl fmt::Display for KeepReason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Policy => "a `keep` link",
            Self::YoungChild => "a child that is not due",
            Self::Pinned => "a held row that refers to them",
            Self::Hold => "a legal hold or a court order",
            Self::Shell => "as shells, for kept rows that refer to them",
            Self::Immutable => "immutable",
            Self::OtherWorkspace => "in another workspace",
            Self::Stray => "no `when` covers them, so the work would stop",
            Self::Floor => "under their floor",
            Self::Referenced => "kept rows that refer to them",
            Self::Pending => "they have yet to be erased",
        })
    }
}

impl Serialize for KeepReason {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}
