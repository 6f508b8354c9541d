//! Lets the requests for accounts that a worker has in hand share a transaction. The first to get a slot takes along
//! all that are waiting. An unusual request, or one whose group fails, is then handled alone like any other event.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use chrono::{DateTime, Utc};
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use lapse_events::{Event, Incoming, SubjectKind};
use lapse_ledger::{Tx, inbox, pruning};
use lapse_rulebook::Rulebook;
use tokio::sync::{Mutex, Semaphore, SemaphorePermit, oneshot};
use tracing::{Instrument, Span};

use crate::failure::Outcome;
use crate::handlers::{self, DeletionRequest, RequestBatch};
use crate::{answering, spelling};

/// A worker has so many times `LAPSE_PREFETCH` requests in hand.
pub(crate) const WIDENING: u16 = 16;
const MOST_MEMBERS: usize = 64;
/// With two groups at work, the worker can prepare one while the database runs the other.
const SLOTS: usize = 2;
/// After this a request stops waiting for a slot, since the groups at work may be waiting for a lock.
const WAIT_FOR_SLOT: Duration = Duration::from_millis(250);

pub(crate) struct Groups {
    waiting: Mutex<Vec<Member>>,
    slots: Semaphore,
    /// A pointer, so that a program with no groups doesn't link the handlers of requests.
    pub(crate) apply: for<'a> fn(Tx, &'a Rulebook, usize, Vec<Member>) -> BoxFuture<'a, Outcome>,
}

pub(crate) struct Member {
    event: Event,
    span: Span,
    ticket: Arc<()>,
    /// Dropping it sends the event to be handled alone.
    done: oneshot::Sender<()>,
}

pub(crate) enum Joined<'a> {
    Applied,
    /// The request is to be handled alone. It may keep a slot meanwhile, so that later ones gather into a group.
    Alone(Option<SemaphorePermit<'a>>),
}

impl Groups {
    pub(crate) fn new() -> Self {
        Self {
            waiting: Mutex::default(),
            slots: Semaphore::new(SLOTS),
            apply: |tx, rulebook, most_rows, members| {
                apply(tx, rulebook, most_rows, members).boxed()
            },
        }
    }

    pub(crate) fn takes(event: &Event) -> bool {
        matches!(event.data, Incoming::AccountDeletionRequested(_) | Incoming::ErasureRequested(_))
    }

    /// `lead` applies a group, if it falls to this event to do so.
    pub(crate) async fn join<Led: Future<Output = ()>>(
        &self,
        event: Event,
        lead: impl FnOnce(Vec<Member>) -> Led,
    ) -> Joined<'_> {
        let ((done, mut is_done), ticket) = (oneshot::channel(), Arc::new(()));
        let member = Member { event, span: Span::current(), ticket: ticket.clone(), done };
        self.waiting.lock().await.push(member);
        let ending =
            |is_done: Result<(), _>| is_done.map_or(Joined::Alone(None), |()| Joined::Applied);
        let slot = tokio::select! {
            biased;
            is_done = &mut is_done => return ending(is_done),
            slot = tokio::time::timeout(WAIT_FOR_SLOT, self.slots.acquire()) => slot.ok().and_then(Result::ok),
        };
        match self.take_with(&ticket).await {
            members if members.len() == 1 => return Joined::Alone(slot),
            // Another has taken it along.
            members if members.is_empty() => {}
            members => lead(members).await,
        }
        drop(slot);
        ending(is_done.await)
    }

    async fn take_with(&self, ticket: &Arc<()>) -> Vec<Member> {
        let mut waiting = self.waiting.lock().await;
        let Some(own) = waiting.iter().position(|member| Arc::ptr_eq(&member.ticket, ticket))
        else {
            return Vec::new();
        };
        let (own, others) = (waiting.remove(own), waiting.len().min(MOST_MEMBERS - 1));
        [own].into_iter().chain(waiting.drain(..others)).collect()
    }
}

/// Commits, and then tells the members that it has applied.
async fn apply(
    mut tx: Tx,
    rulebook: &Rulebook,
    most_rows: usize,
    mut members: Vec<Member>,
) -> Outcome {
    for Member { event, .. } in &mut members {
        spelling::make_storable(&mut tx, event).await?;
    }
    // The inbox has each event as it was sent.
    let sent = Vec::from_iter(members.iter().map(|member| member.event.clone()));
    for Member { event, .. } in &mut members {
        spelling::respell(&mut tx, rulebook, event).await?;
    }
    let (now, horizon) = (tx.now().await?, pruning::horizon(&mut tx).await?);
    let mut ordinary = ordinary(rulebook, &members, now, horizon);
    leave_out_admins(&mut tx, rulebook, &mut ordinary).await?;
    let events = Vec::from_iter(ordinary.iter().map(|(place, _)| &sent[*place]));
    let are_new = inbox::record_new(&mut tx, &events).await?;
    let new = ordinary.into_iter().zip(are_new).filter_map(|(own, is_new)| is_new.then_some(own));
    let (places, mut requests): (HashSet<_>, Vec<_>) = new.unzip();

    let batch = RequestBatch { tx: &mut tx, rulebook, most_rows, kind: SubjectKind::Account, now };
    handlers::answer_requests(batch, &mut requests).await?;
    for DeletionRequest { event, answer, span, .. } in &requests {
        answering::give(&mut tx, event, answer).instrument(span.clone()).await?;
    }
    tx.commit().await?;
    for DeletionRequest { event, answer, span, .. } in &requests {
        span.in_scope(|| answering::log(event, answer));
    }
    for (_, member) in members.into_iter().enumerate().filter(|(place, _)| places.contains(place)) {
        let _ = member.done.send(());
    }
    Ok(())
}

/// An admin's own request may have to be put off, so it is handled alone. Halving finds those among many.
async fn leave_out_admins(
    tx: &mut Tx,
    rulebook: &Rulebook,
    requests: &mut Vec<(usize, DeletionRequest<'_>)>,
) -> Outcome {
    let with_grace = requests.iter().filter(|(_, request)| request.has_grace);
    let ids = Vec::from_iter(with_grace.map(|(_, request)| request.subject.id.clone()));
    let mut sets = vec![&ids[..]];
    while let Some(set) = sets.pop() {
        match set {
            _ if set.is_empty() || handlers::administered(tx, rulebook, set).await?.is_empty() => {}
            [admin] => requests.retain(|(_, request)| request.subject.id != *admin),
            _ => sets.extend(set.chunks(set.len().div_ceil(2))),
        }
    }
    Ok(())
}

/// The requests that are allowed and recent, and share no identity or account with an earlier one. Each comes with its place.
fn ordinary<'a>(
    rulebook: &Rulebook,
    members: &'a [Member],
    now: DateTime<Utc>,
    horizon: DateTime<Utc>,
) -> Vec<(usize, DeletionRequest<'a>)> {
    let (mut identities, mut accounts) = (HashSet::new(), HashSet::new());
    let request = |(place, Member { event, span, .. }): (usize, &'a Member)| {
        let time = event.time(now).ok().filter(|time| *time > horizon)?;
        let request = span.in_scope(|| DeletionRequest::of(rulebook, event, time)).ok()??;
        let is_distinct = identities
            .insert((event.identity.source.as_str(), event.identity.id.as_str()))
            && accounts.insert(request.subject.id.clone());
        is_distinct.then_some((place, request))
    };
    members.iter().enumerate().filter_map(request).collect()
}
