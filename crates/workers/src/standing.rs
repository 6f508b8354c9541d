//! Keeps a scheduled deletion in line with the requests that stand, and tells those concerned.

use chrono::{DateTime, Utc};
use lapse_broker::trace;
use lapse_eraser::access;
use lapse_events::Outgoing;
use lapse_events::SubjectKind::{self, Account, Workspace};
use lapse_events::outgoing::{AccountDeletionScheduled, Notice, WorkspaceDeletionScheduled};
use lapse_ledger::subjects::{State, SubjectId, history, transitions};
use lapse_ledger::{Tx, notices, outbox};
use lapse_rulebook::{Error, Rulebook};
use tracing::Span;

/// What has become of a deletion, now that some of its requests may have ended.
#[derive(Clone, Copy, PartialEq)]
pub enum Standing {
    Unchanged,
    /// The grace now runs from a later request.
    Postponed,
    CalledOff,
}

/// Does nothing unless the subject is scheduled.
pub async fn follow_history(
    tx: &mut Tx,
    rulebook: &Rulebook,
    subject: &SubjectId,
) -> Result<Standing, Error> {
    let (kind, id) = (subject.kind, subject.id.as_str());
    let record = transitions::lock(tx, kind, &[(id, tx.traceparent())]).await?.remove(0);
    match history::grace_ends(tx, kind, &[id]).await?[0] {
        end if record.state != State::Scheduled || end == record.erase_after => {
            Ok(Standing::Unchanged)
        }
        Some(end) => {
            transitions::schedule(tx, kind, &[(id, end, &record.disabled)]).await?;
            announce_deletions(tx, rulebook, kind, &[(id, end, &Span::current())]).await?;
            Ok(Standing::Postponed)
        }
        None => {
            access::reinstate(tx, rulebook, subject.clone(), &record.disabled).await?;
            Ok(Standing::CalledOff)
        }
    }
}

/// Each subject comes with the end of its grace, and the span of its event.
pub(crate) async fn announce_deletions(
    tx: &mut Tx,
    rulebook: &Rulebook,
    kind: SubjectKind,
    all: &[(&str, DateTime<Utc>, &Span)],
) -> Result<(), Error> {
    let mut told = Vec::new();
    for &(id, erase_after, span) in all {
        let event: Outgoing = match kind {
            Account => AccountDeletionScheduled { account_id: id.into(), erase_after }.into(),
            Workspace => WorkspaceDeletionScheduled { workspace_id: id.into(), erase_after }.into(),
        };
        span.in_scope(|| outbox::publish(tx, event));
        told.push((id, Notice::DeletionScheduled { erase_after }, span.in_scope(trace::current)));
    }
    Ok(notices::give(tx, kind, told, rulebook.policy.mail.is_some()).await?)
}
