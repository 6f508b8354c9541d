//! The `data` of each event that platform services publish, and the worker that takes it.

use schemars::JsonSchema;
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::Value;

use crate::{Actor, Id, Scope, Subject, Unreadable, Worker, json, words};

macro_rules! incoming {
    ($($worker:ident { $($event_type:literal => $name:ident,)* })*) => {
        #[derive(Clone, Debug, PartialEq)]
        pub enum Incoming {
            $($($name($name),)*)*
        }

        impl Incoming {
            pub fn event_type(&self) -> &'static str {
                match self {
                    $($(Self::$name(_) => $event_type,)*)*
                }
            }

            pub fn actor(&self) -> Option<&Actor> {
                match self {
                    $($(Self::$name(data) => Option::from(&data.actor),)*)*
                }
            }

            pub(crate) fn read(event_type: &str, data: &Value) -> Result<Self, Unreadable> {
                match event_type {
                    $($($event_type => json::read("data", data).map(Self::$name),)*)*
                    _ => Err(Unreadable::new(format!(
                        "this release has no handler for the type {}",
                        json::excerpt(event_type)
                    ))),
                }
            }

            #[cfg(test)]
            pub(crate) fn schemas() -> Vec<(&'static str, Value)> {
                vec![$($(($event_type, crate::schema::of::<$name>($event_type)),)*)*]
            }
        }

        impl Worker {
            /// The routing keys of the worker's queue.
            pub fn event_types(self) -> &'static [&'static str] {
                match self {
                    $(Self::$worker => &[$($event_type),*],)*
                }
            }
        }
    };
}

incoming! {
    Accounts {
        "account.deletion_requested" => AccountDeletionRequested,
        "erasure.requested" => ErasureRequested,
        "data.deletion_requested" => DataDeletionRequested,
        "emergency.deletion_requested" => EmergencyDeletionRequested,
        "participant.confirmed" => ParticipantConfirmed,
    }
    Workspaces {
        "workspace.deleted" => WorkspaceDeleted,
        "member.removed" => MemberRemoved,
        "policy.acknowledged" => PolicyAcknowledged,
    }
    Holds {
        "hold.applied" => HoldApplied,
        "hold.released" => HoldReleased,
        "account.deletion_cancelled" => AccountDeletionCancelled,
        "workspace.restored" => WorkspaceRestored,
        "retention.changed" => RetentionChanged,
        "retention.overridden" => RetentionOverridden,
        "retention.override_withdrawn" => RetentionOverrideWithdrawn,
    }
    Timers {
        "timer.fired" => TimerFired,
    }
    Notifier {}
}

impl Incoming {
    pub fn subject(&self) -> Subject {
        let account = |id: &Id| Subject::AccountId(id.to_string());
        let workspace = |id: &Id| Subject::WorkspaceId(id.to_string());
        let order = |id: &Id| Subject::OverrideId(id.to_string());
        match self {
            Self::AccountDeletionRequested(data) => account(&data.account_id),
            Self::AccountDeletionCancelled(data) => account(&data.account_id),
            Self::ErasureRequested(data) => account(&data.account_id),
            Self::WorkspaceDeleted(data) => workspace(&data.workspace_id),
            Self::WorkspaceRestored(data) => workspace(&data.workspace_id),
            Self::MemberRemoved(data) => workspace(&data.workspace_id),
            Self::PolicyAcknowledged(data) => workspace(&data.workspace_id),
            Self::RetentionChanged(data) => workspace(&data.workspace_id),
            Self::DataDeletionRequested(data) => data.scope.subject(),
            Self::EmergencyDeletionRequested(data) => data.scope.subject(),
            Self::HoldApplied(data) => Subject::HoldId(data.hold_id.to_string()),
            Self::HoldReleased(data) => Subject::HoldId(data.hold_id.to_string()),
            Self::RetentionOverridden(data) => order(&data.override_id),
            Self::RetentionOverrideWithdrawn(data) => order(&data.override_id),
            Self::ParticipantConfirmed(data) => Subject::Participant(data.participant.to_string()),
            Self::TimerFired(data) => Subject::Job(data.job.to_string()),
        }
    }

    /// The case or ticket that the event cites.
    pub fn reference(&self) -> Option<&Id> {
        match self {
            Self::ErasureRequested(ErasureRequested { reference, .. })
            | Self::EmergencyDeletionRequested(EmergencyDeletionRequested { reference, .. })
            | Self::RetentionOverridden(RetentionOverridden { reference, .. }) => Some(reference),
            _ => None,
        }
    }
}

/// Revokes the account's credentials, disables it and starts the grace period.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
pub struct AccountDeletionRequested {
    pub account_id: Id,
    pub actor: Actor,
}

/// Calls off an account's deletion, unless the erasure has begun.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
pub struct AccountDeletionCancelled {
    pub account_id: Id,
    pub actor: Actor,
}

/// Erases an account under a regulation: no grace, and no cancellation.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
pub struct ErasureRequested {
    pub account_id: Id,
    /// Kept in the ledger, so it should hold no personal data.
    pub reference: Id,
    pub actor: Actor,
}

/// Deletes the rows that were in a scope at the event's time, or clears some of their columns.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
pub struct DataDeletionRequested {
    pub scope: Scope,
    /// Clear only these, and keep the rows.
    #[schemars(length(min = 1))]
    pub columns: Option<Vec<Id>>,
    pub actor: Actor,
}

/// Deletes a scope at once after a breach. Holds and floors still stand.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
pub struct EmergencyDeletionRequested {
    pub scope: Scope,
    /// Kept in the ledger, so it should hold no personal data.
    pub reference: Id,
    pub actor: Actor,
}

/// Another service has erased its copy.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
pub struct ParticipantConfirmed {
    /// This and `request_id` are copied from `participant.erasure_requested`.
    pub participant: Id,
    pub request_id: Id,
    pub actor: Option<Actor>,
}

/// Ends access to the workspace and starts the grace period.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
pub struct WorkspaceDeleted {
    pub workspace_id: Id,
    pub actor: Actor,
}

/// Calls off a workspace's deletion, unless the erasure has begun.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
pub struct WorkspaceRestored {
    pub workspace_id: Id,
    pub actor: Actor,
}

/// Ends an account's access to one workspace, and takes its name off what it shared there.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
pub struct MemberRemoved {
    pub workspace_id: Id,
    pub account_id: Id,
    pub actor: Actor,
}

/// An admin has read the notice of a material change to the policy.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
pub struct PolicyAcknowledged {
    pub workspace_id: Id,
    pub version: Id,
    pub actor: Actor,
}

/// Puts a scope, and everything below it, under a legal hold.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
pub struct HoldApplied {
    /// Used once: a released hold can't be applied again.
    pub hold_id: Id,
    pub scope: Scope,
    /// Kept in the ledger, so it should hold no personal data.
    pub reason: String,
    /// Whether the law permits telling the user or tenant.
    #[serde(default)]
    pub notify: Option<bool>,
    pub actor: Actor,
}

/// Lifts a legal hold.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
pub struct HoldReleased {
    pub hold_id: Id,
    /// A second actor, for roles that may release only with approval.
    pub approved_by: Option<Actor>,
    pub actor: Actor,
}

/// Chooses a workspace's period for one of the policy's settings.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
pub struct RetentionChanged {
    pub workspace_id: Id,
    pub setting: Id,
    /// Like "90 days", or "never". With "default", the workspace follows the policy again.
    pub period: Id,
    pub actor: Actor,
}

/// A court order that lengthens or shortens a period for a scope.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
pub struct RetentionOverridden {
    /// Used once: a withdrawn override can't be made again.
    pub override_id: Id,
    pub scope: Scope,
    #[serde(deserialize_with = "OverrideKind::in_any_case")]
    pub kind: OverrideKind,
    /// Like "10 years", counted from each row's clock.
    pub period: Id,
    /// Kept in the ledger, so it should hold no personal data.
    pub reference: Id,
    pub actor: Actor,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum OverrideKind {
    /// Nothing takes a row before the period ends.
    KeepAtLeast,
    /// A row is kept until the period ends, and is then due whatever its floor. The scope needs a `dataset`.
    DeleteAfter,
}

impl OverrideKind {
    fn in_any_case<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        words::read(deserializer, &[Self::KeepAtLeast, Self::DeleteAfter].map(Self::as_str))
    }

    pub fn as_str(self) -> &'static str {
        match self {
            Self::KeepAtLeast => "keep_at_least",
            Self::DeleteAfter => "delete_after",
        }
    }
}

/// Ends an override.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
pub struct RetentionOverrideWithdrawn {
    pub override_id: Id,
    pub actor: Actor,
}

/// Runs one job of the policy.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
pub struct TimerFired {
    pub job: Id,
    /// If given, a Lapse with another `LAPSE_NAMESPACE` ignores the event.
    pub namespace: Option<Id>,
    pub actor: Option<Actor>,
}
