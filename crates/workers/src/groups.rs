//! Lets the requests for accounts that a worker has in hand share a transaction. Whichever finds a desk free takes those
//! that wait. Any that is out of the ordinary, or whose group fails, is then handled alone, like every other event.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use chrono::{DateTime, Utc};
use lapse_eraser::Eraser;
use lapse_events::{Event, Incoming, SubjectKind};
use lapse_ledger::{Tx, inbox, pruning};
use lapse_rulebook::Rulebook;
use tokio::sync::{Mutex, Semaphore, SemaphorePermit, oneshot};
use tracing::{Instrument, Span};

use crate::failure::Outcome;
use crate::handlers::{self, Hearing, Petition};
use crate::{answering, spelling};

/// A worker has so many times `LAPSE_PREFETCH` requests in hand.
pub(crate) const WIDENING: u16 = 16;
const MOST_MEMBERS: usize = 64;
/// While the database works for one group, the worker does for the other.
const DESKS: usize = 2;
/// After this, whoever has a desk may be waiting for a lock.
const WAIT_FOR_DESK: Duration = Duration::from_millis(250);

pub(crate) struct Groups {
    waiting: Mutex<Vec<Member>>,
    desks: Semaphore,
}

impl Default for Groups {
    fn default() -> Self {
        Self { waiting: Mutex::default(), desks: Semaphore::new(DESKS) }
    }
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
    /// It may have a desk meanwhile, so that others gather.
    Alone(Option<SemaphorePermit<'a>>),
}

impl Groups {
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
        let desk = tokio::select! {
            biased;
            is_done = &mut is_done => return ending(is_done),
            desk = tokio::time::timeout(WAIT_FOR_DESK, self.desks.acquire()) => desk.ok().and_then(Result::ok),
        };
        match self.take_with(&ticket).await {
            members if members.len() == 1 => return Joined::Alone(desk),
            // Another has taken it along.
            members if members.is_empty() => {}
            members => lead(members).await,
        }
        drop(desk);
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
pub(crate) async fn apply(
    mut tx: Tx,
    (rulebook, eraser): (&Rulebook, &Eraser),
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
    let ordinary = ordinary(rulebook, &members, (now, horizon));
    let events = Vec::from_iter(ordinary.iter().map(|(place, _)| &sent[*place]));
    let are_new = inbox::record_new(&mut tx, &events).await?;
    let new = ordinary.into_iter().zip(are_new).filter_map(|(own, is_new)| is_new.then_some(own));
    let (places, mut petitions): (HashSet<_>, Vec<_>) = new.unzip();

    let hearing = Hearing { tx: &mut tx, rulebook, eraser, kind: SubjectKind::Account, now };
    handlers::hear(hearing, &mut petitions).await?;
    for Petition { event, answer, span, .. } in &petitions {
        answering::give(&mut tx, event, answer).instrument(span.clone()).await?;
    }
    tx.commit().await?;
    for Petition { event, answer, span, .. } in &petitions {
        span.in_scope(|| answering::log(event, answer));
    }
    for (_, member) in members.into_iter().enumerate().filter(|(place, _)| places.contains(place)) {
        let _ = member.done.send(());
    }
    Ok(())
}

/// Those that are allowed and recent, and share no identity or account with an earlier one. Each comes with its place.
fn ordinary<'a>(
    rulebook: &Rulebook,
    members: &'a [Member],
    (now, horizon): (DateTime<Utc>, DateTime<Utc>),
) -> Vec<(usize, Petition<'a>)> {
    let (mut identities, mut accounts) = (HashSet::new(), HashSet::new());
    let petition = |(place, Member { event, span, .. }): (usize, &'a Member)| {
        let time = event.time(now).ok().filter(|time| *time > horizon)?;
        let petition = span.in_scope(|| Petition::of(rulebook, event, time)).ok()??;
        let is_distinct = identities
            .insert((event.identity.source.as_str(), event.identity.id.as_str()))
            && accounts.insert(petition.subject.id.clone());
        is_distinct.then_some((place, petition))
    };
    members.iter().enumerate().filter_map(petition).collect()
}
