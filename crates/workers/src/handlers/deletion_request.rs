//! A request to delete a whole account or workspace. Those for accounts come in waves, so their handlers take many at once.

use chrono::{DateTime, TimeDelta, Utc};
use lapse_broker::trace;
use lapse_eraser::{access, inactivity, refusals};
use lapse_events::SubjectKind::{self, Account, Workspace};
use lapse_events::{Event, Incoming, Scope};
use lapse_ledger::Tx;
use lapse_ledger::answers::Answer;
use lapse_ledger::subjects::history::{self, Action};
use lapse_ledger::subjects::{Record, State, SubjectId, transitions};
use lapse_policy::Refusal;
use lapse_rulebook::Rulebook;
use tracing::{Instrument, Span};

use super::last_admin;
use super::subject::{self, is_about_heir, record_for_event};
use crate::failure::{NotApplied, Outcome};

/// How much later than a request a row may seem to be, since a `time` may be rounded down and clocks differ.
const CLOCK_SLACK: TimeDelta = TimeDelta::seconds(2);

pub(crate) struct DeletionRequest<'a> {
    pub(crate) event: &'a Event,
    /// When the event says that it happened.
    pub(super) time: DateTime<Utc>,
    pub(crate) subject: SubjectId,
    pub(crate) has_grace: bool,
    pub(crate) span: Span,
    pub(crate) answer: Result<Answer, Refusal>,
}

/// What requests for one kind of subject share.
pub(crate) struct RequestBatch<'a> {
    pub(crate) tx: &'a mut Tx,
    pub(crate) rulebook: &'a Rulebook,
    pub(crate) most_rows: usize,
    pub(crate) kind: SubjectKind,
    pub(crate) now: DateTime<Utc>,
}

impl<'a> DeletionRequest<'a> {
    /// `None` for any other event. Fails unless the actor may ask for this.
    pub(crate) fn of(
        rulebook: &Rulebook,
        event: &'a Event,
        time: DateTime<Utc>,
    ) -> Outcome<Option<Self>> {
        let (subject, has_grace) = match &event.data {
            Incoming::AccountDeletionRequested(data) => {
                (subject::permitted(rulebook, Account, &data.account_id, &data.actor)?, true)
            }
            Incoming::WorkspaceDeleted(data) => {
                (subject::permitted(rulebook, Workspace, &data.workspace_id, &data.actor)?, true)
            }
            Incoming::ErasureRequested(data) => {
                rulebook.policy.may_erase_at_once(&data.actor)?;
                (subject::named(rulebook, Account, &data.account_id)?, false)
            }
            Incoming::EmergencyDeletionRequested(data) => {
                rulebook.policy.may_delete_in_an_emergency(&data.actor)?;
                let Scope::Subject { kind, id, dataset: None } = &data.scope else {
                    return Ok(None);
                };
                (subject::named(rulebook, *kind, id)?, false)
            }
            _ => return Ok(None),
        };
        let (span, answer) = (Span::current(), Ok(Answer::default()));
        Ok(Some(Self { event, time, subject, has_grace, span, answer }))
    }

    pub(super) fn id(&self) -> &str {
        &self.subject.id
    }

    pub(super) fn traced(&self) -> (&str, Option<String>) {
        (self.id(), self.span.in_scope(trace::current))
    }
}

/// A request that has been recorded, with its subject's record from before it.
pub(super) type Accepted<'p, 'a> = (&'p mut DeletionRequest<'a>, Record);

impl RequestBatch<'_> {
    /// Records the requests, and refuses those for which there is no row, or only a newer one, and those that
    /// `refuse_if` names. Gives the others in two lists:
    /// those whose erasure has yet to begin, and those whose erasure has begun.
    pub(super) async fn accept<'p, 'a>(
        &mut self,
        requests: Vec<&'p mut DeletionRequest<'a>>,
    ) -> Outcome<(Vec<Accepted<'p, 'a>>, Vec<Accepted<'p, 'a>>)> {
        let (tx, rulebook, kind) = (&mut *self.tx, self.rulebook, self.kind);
        if let Some(earliest) = requests.iter().map(|request| request.time).min() {
            let ids = Vec::from_iter(requests.iter().map(|request| request.id().to_owned()));
            last_admin::reconsider(tx, rulebook, kind, &ids, earliest).await?;
            if kind == Account {
                // That has left their access on, which a request ends.
                inactivity::call_off(tx, rulebook, &ids).await?;
            }
        }
        let ids = Vec::from_iter(requests.iter().map(|request| request.traced()));
        let records = transitions::lock(tx, kind, &ids).await?;
        let mut all = Vec::new();
        for (request, record) in requests.into_iter().zip(records) {
            let (subject, time) = (&request.subject, request.time);
            let record = record_for_event(tx, rulebook, subject, record, time);
            let record = record.instrument(request.span.clone()).await?;
            if !matches!(record.state, State::Active | State::Erased)
                && is_about_heir(tx, rulebook, subject, time).await?
            {
                return Err(NotApplied::Postponed(format!(
                    "the erasure of an earlier {kind} with this id is still open: replay this once it has ended"
                )));
            }
            all.push((request, record));
        }

        // An id might be given to somebody else before the erasure.
        let active = all.iter().filter(|(_, record)| record.state == State::Active);
        let ids = Vec::from_iter(active.map(|(request, _)| request.id().to_owned()));
        let mut rows = lapse_eraser::heirs::notice(tx, rulebook, kind, &ids).await?;
        rows.sort_by(|one, other| one.id.cmp(&other.id));
        rows.dedup_by(|one, other| one.id == other.id);
        transitions::record_identity(tx, kind, &rows).await?;
        let with_grace = all
            .iter()
            .filter(|(request, record)| request.has_grace && record.state == State::Active);
        let ids = Vec::from_iter(with_grace.map(|(request, _)| request.id().to_owned()));
        let mut reasons = refusals::reasons(tx, rulebook, kind, &ids).await?;
        all.retain_mut(|(request, record)| {
            let refusal = match rows.iter().find(|row| row.id == request.id()) {
                _ if record.state != State::Active => return true,
                None => format!("there is no such {kind}"),
                Some(row) if row.created > request.time.checked_add_signed(CLOCK_SLACK) => format!(
                    "the {kind} with this id was created after the event's `time`: if it is meant, ask again"
                ),
                Some(_) => match reasons.remove(request.id()) {
                    Some(reason) => reason,
                    None => return true,
                },
            };
            request.answer = Err(Refusal(refusal));
            false
        });
        let events = all.iter().map(|(request, _)| (request.event, &request.subject));
        lapse_ledger::requests::follow(tx, &Vec::from_iter(events)).await?;
        let is_open =
            |(_, record): &Accepted| matches!(record.state, State::Active | State::Scheduled);
        Ok(all.into_iter().partition(is_open))
    }

    pub(super) async fn revoke(&mut self, accepted: &[Accepted<'_, '_>]) -> Outcome {
        let ids = Vec::from_iter(accepted.iter().map(|(request, _)| request.traced()));
        Ok(access::revoke(self.tx, self.rulebook, self.kind, &ids, self.now, self.most_rows)
            .await?)
    }

    /// Adds the requests to their subjects' histories, and gives the end of each one's grace.
    pub(super) async fn record_events(
        &mut self,
        accepted: &[Accepted<'_, '_>],
        action: Action<'_>,
    ) -> Outcome<Vec<Option<DateTime<Utc>>>> {
        let events = accepted.iter().map(|(own, _)| (own.id(), &own.event.identity, own.time));
        Ok(history::record_events(self.tx, self.kind, &Vec::from_iter(events), action).await?)
    }

    /// Disables the subjects that are not scheduled already. Afterwards each record has its `disable` columns.
    pub(super) async fn disable(&mut self, accepted: &mut [Accepted<'_, '_>]) -> Outcome {
        let active = accepted.iter_mut().filter(|(_, record)| record.state != State::Scheduled);
        let mut active = Vec::from_iter(active);
        let ids = Vec::from_iter(active.iter().map(|(request, _)| request.id().to_owned()));
        let all = access::disable(self.tx, self.rulebook, self.kind, &ids, self.now).await?;
        active.iter_mut().zip(all).for_each(|((_, record), own)| record.disabled.0 = own);
        Ok(())
    }
}
