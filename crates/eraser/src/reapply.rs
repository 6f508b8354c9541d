//! Applies an export again, after a restore has brought an older database back.

use chrono::{DateTime, Utc};
use lapse_ledger::export::{Record, Subject};
use lapse_ledger::holds::Targets;
use lapse_ledger::requests::Reach;
use lapse_ledger::runs::{self, Work};
use lapse_ledger::subjects::{self, State, SubjectId};
use lapse_ledger::{Tx, erasures, heirs};
use lapse_rulebook::{Error, Rulebook};
use sqlx::AssertSqlSafe;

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
    let ids = std::slice::from_ref(&subject.id);
    // An id from before a change of key can name no row, and no work waits for this one.
    if matches!(exported.state, State::Active | State::Erased)
        && rulebook.fitting(dataset, ids)?.is_empty()
    {
        return Ok(Effect::None);
    }
    require_ids(rulebook, dataset, ids)?;
    let (known, now) = (subjects::lock(tx, subject).await?, tx.now().await?);
    let grace_end = exported.merge(tx).await?;
    let is_going = matches!(exported.state, State::Erasing | State::Deferred);
    let erased_at = exported.erased_at.filter(|_| !is_going);
    // A restore winds sequences back, so a new row may have the id of one that the backup lacks.
    let is_newer = is_newer(tx, rulebook, subject, exported.known_until).await?;

    heirs::know_until(tx, subject, exported.known_until).await?;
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
    let effect = match (known.state, grace_end) {
        _ if erases => Effect::Erasing,
        // Only the history of a later owner of the id counts.
        _ if exported.state == State::Erased || is_newer.is_none() => return Ok(Effect::None),
        (State::Active, Some(_)) => Effect::Scheduled,
        (State::Scheduled, None) => Effect::Reinstated,
        (State::Scheduled, Some(_)) => {
            subjects::schedule(tx, subject, grace_end, &known.disabled).await?;
            return Ok(Effect::None);
        }
        _ => return Ok(Effect::None),
    };
    if effect == Effect::Reinstated {
        access::restore(tx, rulebook, subject, &known.disabled).await?;
        subjects::schedule(tx, subject, None, &[]).await?;
        return Ok(effect);
    }
    let disabled = match known.state {
        State::Scheduled => known.disabled.0,
        _ => access::disable(tx, rulebook, subject, now).await?,
    };
    match effect {
        Effect::Erasing => erasures::order(tx, subject, &disabled).await?,
        _ => subjects::schedule(tx, subject, grace_end, &disabled).await?,
    }
    runs::create(tx, &Work::Revoke { subject: subject.clone() }, None).await?;
    Ok(effect)
}

/// `None` if the subject has no row. Otherwise whether that is newer than `time`, if it can be told.
async fn is_newer(
    tx: &mut Tx,
    rulebook: &Rulebook,
    subject: &SubjectId,
    time: DateTime<Utc>,
) -> Result<Option<Option<bool>>, Error> {
    let Some(sql) = rulebook.model()?.is_newer_sql(subject.kind) else { return Ok(None) };
    let query = sqlx::query_scalar(AssertSqlSafe(sql)).bind(time.naive_utc()).bind([&subject.id]);
    Ok(query.fetch_optional(&mut **tx).await?)
}
