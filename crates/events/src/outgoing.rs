//! The `data` of each event that Lapse publishes.

use std::collections::BTreeMap;

use chrono::{DateTime, Utc};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::answers::{EventAccepted, EventRejected};
use crate::{Subject, SubjectKind};

macro_rules! outgoing {
    ($($event_type:literal => $name:ident,)*) => {
        #[derive(Clone, Debug, PartialEq, Serialize)]
        #[serde(untagged)]
        pub enum Outgoing {
            $($name($name),)*
        }

        $(impl From<$name> for Outgoing {
            fn from(data: $name) -> Self {
                Self::$name(data)
            }
        })*

        impl Outgoing {
            pub fn event_type(&self) -> &'static str {
                match self {
                    $(Self::$name(_) => $event_type,)*
                }
            }

            #[cfg(test)]
            pub(crate) fn schemas() -> Vec<(&'static str, serde_json::Value)> {
                vec![$(($event_type, crate::schema::of::<$name>($event_type)),)*]
            }
        }
    };
}

outgoing! {
    "account.deletion_scheduled" => AccountDeletionScheduled,
    "account.reinstated" => AccountReinstated,
    "account.erased" => AccountErased,
    "workspace.deletion_scheduled" => WorkspaceDeletionScheduled,
    "workspace.reinstated" => WorkspaceReinstated,
    "workspace.erased" => WorkspaceErased,
    "data.deleted" => DataDeleted,
    "erasure.deferred" => ErasureDeferred,
    "erasure.overdue" => ErasureOverdue,
    "erasure.stopped" => ErasureStopped,
    "brake.applied" => BrakeApplied,
    "participant.erasure_requested" => ParticipantErasureRequested,
    "hold.confirmed" => HoldConfirmed,
    "hold.lifted" => HoldLifted,
    "retention.confirmed" => RetentionConfirmed,
    "event.accepted" => EventAccepted,
    "event.rejected" => EventRejected,
    "request.refused" => RequestRefused,
    "job.completed" => JobCompleted,
    "job.failed" => JobFailed,
    "notification.requested" => NotificationRequested,
    "policy.changed" => PolicyChanged,
}

/// The account is disabled and its grace period has started.
#[derive(Clone, Debug, PartialEq, Serialize, JsonSchema)]
pub struct AccountDeletionScheduled {
    pub account_id: String,
    /// When the grace period ends.
    pub erase_after: DateTime<Utc>,
}

/// The account's deletion is called off.
#[derive(Clone, Debug, PartialEq, Serialize, JsonSchema)]
pub struct AccountReinstated {
    pub account_id: String,
}

/// A fresh query found nothing of the account but what the policy keeps.
#[derive(Clone, Debug, PartialEq, Serialize, JsonSchema)]
pub struct AccountErased {
    pub account_id: String,
    pub policy_version: i32,
}

/// Access to the workspace has ended and its grace period has started.
#[derive(Clone, Debug, PartialEq, Serialize, JsonSchema)]
pub struct WorkspaceDeletionScheduled {
    pub workspace_id: String,
    /// When the grace period ends.
    pub erase_after: DateTime<Utc>,
}

/// The workspace's deletion is called off.
#[derive(Clone, Debug, PartialEq, Serialize, JsonSchema)]
pub struct WorkspaceReinstated {
    pub workspace_id: String,
}

/// A fresh query found nothing of the workspace but what the policy keeps.
#[derive(Clone, Debug, PartialEq, Serialize, JsonSchema)]
pub struct WorkspaceErased {
    pub workspace_id: String,
    pub policy_version: i32,
}

/// A fresh query found nothing left of what a request or a member's removal reaches.
#[derive(Clone, Debug, PartialEq, Serialize, JsonSchema)]
pub struct DataDeleted {
    #[serde(flatten)]
    pub subject: Subject,
    #[serde(flatten)]
    pub request: Origin,
    pub policy_version: i32,
    /// The sums over `datasets`.
    #[serde(flatten)]
    pub total: Counts,
    pub datasets: BTreeMap<String, Counts>,
    /// Rows of the scope that stay: under a floor, newer than the event, or linked to by such a row.
    pub kept: i64,
}

/// The request that an event answers.
#[derive(Clone, Debug, PartialEq, Serialize, JsonSchema)]
pub struct Origin {
    pub request_id: String,
    pub event_type: String,
    pub event_source: String,
    pub event_id: String,
    /// The member, for `member.removed`.
    #[serde(skip_serializing_if = "Option::is_none", rename = "account_id")]
    pub member: Option<String>,
}

/// An erasure or a request did what it may, and waits for a hold or a court order to end.
#[derive(Clone, Debug, PartialEq, Serialize, JsonSchema)]
pub struct ErasureDeferred {
    #[serde(flatten)]
    pub subject: Subject,
    /// Absent where a whole account or workspace is being erased.
    #[serde(flatten)]
    pub request: Option<Origin>,
}

/// An erasure is still open at its deadline, and no hold is the cause.
#[derive(Clone, Debug, PartialEq, Serialize, JsonSchema)]
pub struct ErasureOverdue {
    #[serde(flatten)]
    pub subject: Subject,
    /// The participants that have yet to confirm.
    pub unconfirmed: Vec<String>,
}

/// One subject's erasure can't go on until a person has looked. The others do.
#[derive(Clone, Debug, PartialEq, Serialize, JsonSchema)]
pub struct ErasureStopped {
    #[serde(flatten)]
    pub subject: Subject,
    /// Names the table and the constraint, where there is one, and never a value.
    pub reason: String,
}

/// As many erasures have begun in 24 hours as the policy allows. Further ones wait for `lapse brake release`.
#[derive(Clone, Debug, PartialEq, Serialize, JsonSchema)]
pub struct BrakeApplied {
    pub kind: SubjectKind,
    pub limit: u32,
}

/// Asks one service to erase its copy, and to answer with `participant.confirmed`.
#[derive(Clone, Debug, PartialEq, Serialize, JsonSchema)]
pub struct ParticipantErasureRequested {
    pub participant: String,
    /// Each reminder repeats it.
    pub request_id: String,
    #[serde(flatten)]
    pub subject: Subject,
    /// Counts from 1.
    pub attempt: i32,
}

/// From now on nothing that the hold covers is lost.
#[derive(Clone, Debug, PartialEq, Serialize, JsonSchema)]
pub struct HoldConfirmed {
    pub hold_id: String,
    /// For example, that an id names no row yet.
    pub warnings: Vec<String>,
}

/// The hold has ended.
#[derive(Clone, Debug, PartialEq, Serialize, JsonSchema)]
pub struct HoldLifted {
    pub hold_id: String,
}

/// A workspace's setting, an override or its withdrawal has been recorded.
#[derive(Clone, Debug, PartialEq, Serialize, JsonSchema)]
pub struct RetentionConfirmed {
    #[serde(flatten)]
    pub subject: Subject,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub setting: Option<String>,
    /// Absent once an override is withdrawn.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub period: Option<String>,
    /// Until then a setting's longer, earlier period stands.
    pub effective_at: DateTime<Utc>,
    pub withdrawn: bool,
    pub warnings: Vec<String>,
}

/// An event was understood, but is not allowed. It changed nothing.
#[derive(Clone, Debug, PartialEq, Serialize, JsonSchema)]
pub struct RequestRefused {
    #[serde(flatten)]
    pub subject: Subject,
    pub event_type: String,
    pub event_source: String,
    pub event_id: String,
    pub reason: String,
}

/// A fresh query found nothing left for the job to do.
#[derive(Clone, Debug, PartialEq, Serialize, JsonSchema)]
pub struct JobCompleted {
    pub job: String,
    pub run_id: String,
    pub policy_version: i32,
    /// The sums over `datasets`.
    #[serde(flatten)]
    pub total: Counts,
    pub datasets: BTreeMap<String, Counts>,
    /// Objects of its rows that a hold keeps, or that the store has yet to remove.
    pub files_waiting: i64,
}

/// Numbers of rows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, JsonSchema)]
pub struct Counts {
    pub deleted: i64,
    pub anonymized: i64,
    pub detached: i64,
}

/// A job's message was dead-lettered. A replay continues the run.
#[derive(Clone, Debug, PartialEq, Serialize, JsonSchema)]
pub struct JobFailed {
    pub job: String,
    pub run_id: String,
    pub reason: String,
}

/// Something to show to a user, or to a workspace's admins. The only event meant for them.
#[derive(Clone, Debug, PartialEq, Serialize, JsonSchema)]
pub struct NotificationRequested {
    #[serde(flatten)]
    pub subject: Subject,
    #[serde(flatten)]
    pub notice: Notice,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(tag = "kind", rename_all = "snake_case")]
pub enum Notice {
    /// Answer it with `policy.acknowledged`.
    PolicyChanged {
        version: i32,
        summary: Option<String>,
    },
    DeletionScheduled {
        erase_after: DateTime<Utc>,
    },
    HoldApplied,
    HoldLifted,
    /// The account has not been used for long. Using it before this time keeps it.
    Inactive {
        erase_after: DateTime<Utc>,
    },
    /// The account has been erased.
    Erased,
}

/// A new version of the policy is in force.
#[derive(Clone, Debug, PartialEq, Serialize, JsonSchema)]
pub struct PolicyChanged {
    pub version: i32,
    /// Whether the workspaces' admins are told, and asked to acknowledge it.
    pub material: bool,
}

impl std::ops::AddAssign for Counts {
    fn add_assign(&mut self, more: Self) {
        self.deleted += more.deleted;
        self.anonymized += more.anonymized;
        self.detached += more.detached;
    }
}
