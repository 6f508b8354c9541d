//! Why a deletion takes the rows at its top.

use lapse_events::SubjectKind;

use super::aim::Aim;
use super::cleanup_owner::CleanupOwner;
use crate::sql::{Ids, Param, Within};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Cause {
    /// They are the subjects in `$ids`.
    Erasure(SubjectKind),
    /// They are the subjects in `$ids`, except for erased subjects whose id has been given to a new row.
    Sweep(SubjectKind),
    /// Only their credentials go, whatever lies between.
    Revocation(SubjectKind),
    /// They are accounts that were anonymized for inactivity, and only their credentials go.
    Inactivity,
    /// They are in `lapse_going`: due, and with nothing below that keeps them.
    Expiry,
    /// They are due and nothing below keeps them, which is tested on each row and not read from `lapse_going`.
    Age,
    /// A request names them.
    Request { aim: Aim, ends_access: bool },
    /// They are orphan candidates that this work deletes. With `None`, they are only foreseen to become candidates.
    Orphans(Option<CleanupOwner>),
    /// None goes: their hold flags are set or cleared.
    Flagging,
}

impl Cause {
    /// The kind of subject whose ids are in `$ids`.
    pub fn subjects(self) -> Option<SubjectKind> {
        match self {
            Self::Erasure(kind) | Self::Sweep(kind) | Self::Revocation(kind) => Some(kind),
            _ => None,
        }
    }

    pub(super) fn erasing(self) -> Option<SubjectKind> {
        if self == Self::Inactivity { Some(SubjectKind::Account) } else { self.subjects() }
    }

    /// Whether no hold stands in the way, since nothing is touched that a hold could cover.
    pub(crate) fn takes_only_credentials(self) -> bool {
        matches!(
            self,
            Self::Revocation(_) | Self::Inactivity | Self::Request { ends_access: true, .. }
        )
    }

    /// The ids of the only workspaces whose rows may go.
    pub(super) fn confinement(self) -> Option<Param> {
        match self {
            Self::Request { aim, .. } if aim.within == Some(SubjectKind::Workspace) => Some(Within),
            _ => (self.subjects() == Some(SubjectKind::Workspace)).then_some(Ids),
        }
    }
}
