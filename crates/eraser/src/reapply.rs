//! Applies an export again, after a restore has brought an older database back.

use chrono::{DateTime, Utc};
use lapse_ledger::export::{Record, Subject};
use lapse_ledger::holds::Targets;
use lapse_ledger::requests::Reach;
use lapse_ledger::runs::{self, Work};
use lapse_ledger::subjects::{State, SubjectId, transitions};
use lapse_ledger::{Tx, erasures};
use lapse_rulebook::{Error, Rulebook, Values};

use crate::access;

/// What became of a record.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Effect {
    None,
    Protected,
    Erasing,
    Scheduled,
    Reinstated,
    Reopened,
    /// A row has an erased id, and nothing tells whether it is the same one or a new owner's.
    Doubtful,
}

/// The caller holds the fence exclusively.
pub async fn record(tx: &mut Tx, rulebook: &Rulebook, record: &Record) -> Result<Effect, Error> {
    let fits = |scope: Option<&Targets>| {
        scope.map_or(Ok(()), |Targets { dataset, narrowed_to, ids }| {
            narrowed_to.iter().try_for_each(|name| require_dataset(rulebook, name))?;
            require_ids(rulebook, dataset, ids)
        })
    };
    match record {
        Record::Start { .. } | Record::End { .. } => return Ok(Effect::None),
        Record::Hold(hold) => {
            fits(hold.scope.as_ref())?;
            hold.merge(tx).await?;
        }
        Record::Blocker(blocker) => {
            fits(blocker.scope.as_ref())?;
            blocker.merge(tx).await?;
        }
        Record::Override(order) => {
            fits(order.terms.as_ref().map(|terms| &terms.scope))?;
            order.merge(tx).await?;
        }
        Record::Setting(setting) => setting.merge(tx).await?,
        Record::Subject(exported) => return subject(tx, rulebook, exported).await,
        Record::Request(request) => {
            if let Reach::Rows { parts, .. } = &request.reach {
                parts.iter().try_for_each(|part| require_dataset(rulebook, &part.dataset))?;
            }
            return Ok(if request.merge(tx).await? { Effect::Reopened } else { Effect::None });
        }
    }
    Ok(Effect::Protected)
}

fn require_dataset(rulebook: &Rulebook, name: &str) -> Result<(), Error> {
    match rulebook.policy.datasets.contains_key(name) {
        true => Ok(()),
        false => Err(Error::Drift(format!("it has no dataset `{name}`"))),
    }
}

/// An id in another spelling would protect nothing, or fail every query that reads it.
fn require_ids(rulebook: &Rulebook, dataset: &str, ids: &[String]) -> Result<(), Error> {
    let key = rulebook.key(dataset)?;
    match ids.iter().all(|id| key.fits(id)) {
        true => Ok(()),
        false => Err(Error::Drift(format!("an id doesn't fit the key of `{dataset}`"))),
    }
}

async fn subject(tx: &mut Tx, rulebook: &Rulebook, exported: &Subject) -> Result<Effect, Error> {
    let subject = &exported.subject;
    let dataset = &rulebook.root(subject.kind)?.dataset;
    let (kind, id, ids) = (subject.kind, subject.id.as_str(), subject.ids());
    // An id from before a change of key can name no row, and no work waits for this one.
    if matches!(exported.state, State::Active | State::Erased)
        && rulebook.fitting(dataset, ids)?.is_empty()
    {
        return Ok(Effect::None);
    }
    require_ids(rulebook, dataset, ids)?;
    let trace = tx.traceparent();
    let known = transitions::lock(tx, kind, &[(id, trace.clone())]).await?.remove(0);
    let grace_end = exported.merge(tx).await?;
    let is_going = matches!(exported.state, State::Erasing | State::Deferred);
    let erased_at = exported.erased_at.filter(|_| !is_going);
    // A restore winds sequences back, so a new row may have the id of one that the backup lacks.
    let is_newer = is_newer(tx, rulebook, subject, exported.known_until).await?;

    transitions::know_until(tx, subject, exported.known_until).await?;
    if is_newer == Some(Some(true)) {
        crate::heirs::notice(tx, rulebook, subject.kind, ids).await?;
    }

    let erases = match (known.state, erased_at, is_newer) {
        (State::Erasing | State::Deferred, ..) => return Ok(Effect::None),
        (State::Erased, _, _) if known.has_shell && !is_going && known.erased_at >= erased_at => {
            return Ok(Effect::None);
        }
        // That erasure has ended since the export.
        (State::Erased, ..) if is_going && known.erased_at >= Some(exported.known_until) => {
            return Ok(Effect::None);
        }
        (State::Erased, _, None) => return Ok(Effect::None),
        (_, _, Some(Some(true))) => return Ok(Effect::None),
        _ if is_going => true,
        (_, None, _) => false,
        (_, Some(_), Some(Some(false))) if exported.state == State::Erased => true,
        // With no row, rows that no foreign key ties to it may still be back.
        (_, Some(_), None) => exported.state == State::Erased,
        // The restored ledger is as old as the rows, so if it knows of no erasure, they predate it.
        (_, Some(_), Some(_)) if known.erased_at < erased_at => true,
        (State::Erased, ..) => return Ok(Effect::Doubtful),
        _ => false,
    };
    // Only the history of a later owner of the id counts.
    if !erases && (exported.state == State::Erased || is_newer.is_none()) {
        return Ok(Effect::None);
    }
    let grace_end = match (known.state, grace_end) {
        _ if erases => None,
        (State::Active, Some(end)) => Some(end),
        (State::Scheduled, Some(end)) => {
            transitions::schedule(tx, kind, &[(id, end, &known.disabled)]).await?;
            return Ok(Effect::None);
        }
        (State::Scheduled, None) => {
            access::reactivate(tx, rulebook, subject, &known.disabled).await?;
            return Ok(Effect::Reinstated);
        }
        _ => return Ok(Effect::None),
    };
    let now = tx.now().await?;
    let disabled = match known.state {
        State::Scheduled => known.disabled.0,
        _ => access::disable(tx, rulebook, kind, ids, now).await?.remove(0),
    };
    match grace_end {
        Some(end) => transitions::schedule(tx, kind, &[(id, end, &disabled)]).await?,
        None => erasures::begin_now(tx, kind, &[(id, &disabled, trace)]).await?,
    }
    runs::create(tx, &Work::Revoke { subject: subject.clone() }, None).await?;
    Ok(if erases { Effect::Erasing } else { Effect::Scheduled })
}

/// `None` if the subject has no row. Otherwise whether that is newer than `time`, if it can be told.
async fn is_newer(
    tx: &mut Tx,
    rulebook: &Rulebook,
    subject: &SubjectId,
    time: DateTime<Utc>,
) -> Result<Option<Option<bool>>, Error> {
    let Some(query) = rulebook.model()?.is_newer(subject.kind) else { return Ok(None) };
    let values = Values { asked: Some(time), ..Values::of_ids(subject.ids()) };
    Ok(values.column(tx, &query).await?.pop())
}
