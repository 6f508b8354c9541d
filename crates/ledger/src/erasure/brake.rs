//! Counts the subjects that begin to lose their data in 24 hours. What is beyond the limit waits, and can be called off.
//!
//! A request's pass is *provisional* until some deletion begins. So long, a request with an earlier time can take it, so
//! that what passes doesn't depend on the order of arrival.

mod waiting;

use chrono::{DateTime, Utc};
use lapse_events::SubjectKind;
use lapse_events::outgoing::BrakeApplied;
use serde_json::json;

pub use self::waiting::*;
use super::selection::Selection;
use crate::database::{Lock, Result, Tx, column, sql};
use crate::evidence;
use crate::messages::outbox;
use crate::subjects;
use crate::subjects::transitions::{self, BLOCKED};

/// What a subject passes for. All its requests to delete data share one pass, and its erasure has another.
#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    Erasure,
    Data,
}

/// A subject's id, with the time of its request.
pub type Ask = (String, DateTime<Utc>);

#[derive(Clone, Copy, sqlx::FromRow)]
pub struct Reading {
    /// Whether anything waits.
    pub is_applied: bool,
    pub passed: i64,
    /// How many subjects there were, if they have been counted in the last 24 hours.
    pub population: i64,
}

/// Locks the brake until the commit. The caller has locked the subjects that it is about.
pub async fn read(tx: &mut Tx, kind: SubjectKind) -> Result<Reading> {
    Lock::Brake.take(tx).await?;
    let sql = sql!("WITH old AS (
             DELETE FROM lapse.brake_passes WHERE passed_at <= lapse.now() - interval '24 hours' AND asked_at IS NULL)
         SELECT {IS_APPLIED} AS is_applied, coalesce(sum(erasures), 0)::bigint AS passed, coalesce(max(population), 0) AS population
         FROM lapse.brake_passes WHERE kind = $1 AND (passed_at > lapse.now() - interval '24 hours' OR asked_at IS NOT NULL)");
    tx.row(sql, (kind.as_str(),)).await
}

/// Says that the brake is applied, if something has come to wait since it was read.
pub async fn announce(tx: &mut Tx, kind: SubjectKind, before: Reading, limit: u32) -> Result<()> {
    if !before.is_applied && tx.value(sql!("SELECT {IS_APPLIED}"), (kind.as_str(),)).await? {
        evidence::note(tx, "brake_applied", kind.as_str(), &json!({ "limit": limit })).await?;
        outbox::publish(tx, BrakeApplied { kind, limit });
    }
    Ok(())
}

/// Keeps a count of the subjects for the next 24 hours, since counting may be slow.
pub async fn note_population(tx: &mut Tx, kind: SubjectKind, population: i64) -> Result<()> {
    let sql = "INSERT INTO lapse.brake_passes (kind, erasures, population) VALUES ($1, 0, $2)";
    tx.run(sql, (kind.as_str(), population)).await
}

/// If one of a job's `ids` has yet to come to the brake: locks and gives the earliest `most` of all such subjects.
/// `dataset` is their own.
pub async fn due(
    tx: &mut Tx,
    selection: Selection,
    dataset: &str,
    ids: &[String],
    most: usize,
) -> Result<Vec<String>> {
    let Selection { kind, as_of, only_interrupted, .. } = selection;
    let sql = sql!("WITH due AS NOT MATERIALIZED (
             SELECT kind, id FROM lapse.subjects WHERE kind = $1 AND state = 'scheduled' AND erase_after <= $3
             AND brake IS NULL AND (passed_over OR NOT $5) AND id NOT IN ({BLOCKED}))
         SELECT id FROM due WHERE EXISTS (SELECT FROM due WHERE id = ANY($2))
         ORDER BY (SELECT min(time) FROM lapse.standing_requests e WHERE (e.kind, e.id) = (due.kind, due.id)), id LIMIT $6");
    let due =
        tx.values(sql, (kind.as_str(), ids, as_of, dataset, only_interrupted, most as i64)).await?;
    if !due.is_empty() {
        subjects::lock_in_order(tx, kind, &[ids, &due[..]].concat()).await?;
    }
    Ok(due)
}

/// Lets scheduled subjects pass for good.
pub async fn pass_due(tx: &mut Tx, kind: SubjectKind, ids: &[String]) -> Result<()> {
    let passed = transitions::pass_brake(tx, kind, ids).await?;
    let sql = "INSERT INTO lapse.brake_passes (kind, erasures) SELECT $1, $2::bigint WHERE $2 > 0";
    tx.run(sql, (kind.as_str(), passed as i64)).await
}

pub async fn pass_provisionally(
    tx: &mut Tx,
    kind: SubjectKind,
    purpose: Purpose,
    asks: &[Ask],
) -> Result<()> {
    let sql = "INSERT INTO lapse.brake_passes (subject_id, asked_at, kind, is_for_data, erasures)
         SELECT *, $3, $4, 1 FROM unnest($1::text[], $2::timestamptz[])";
    let (ids, times) = (column(asks, |(id, _)| id), column(asks, |(_, time)| time));
    tx.run(sql, (ids, times, kind.as_str(), purpose == Purpose::Data)).await
}

/// Whether the subject has such a pass already. A provisional one then counts from this time, if that is earlier.
pub async fn has_pass(
    tx: &mut Tx,
    kind: SubjectKind,
    purpose: Purpose,
    (id, time): &Ask,
) -> Result<bool> {
    Lock::Brake.take(tx).await?;
    let sql =
        "UPDATE lapse.brake_passes SET asked_at = CASE WHEN asked_at > $4 THEN $4 ELSE asked_at END
         WHERE (kind, subject_id, is_for_data) = ($1, $2, $3)";
    Ok(tx.count(sql, (kind.as_str(), id, purpose == Purpose::Data, time)).await? > 0)
}

/// Whether the subject's erasure may yet lose its pass.
pub async fn is_provisional(tx: &mut Tx, kind: SubjectKind, id: &str) -> Result<bool> {
    let sql = "SELECT EXISTS (SELECT FROM lapse.brake_passes
         WHERE (kind, subject_id) = ($1, $2) AND NOT is_for_data AND asked_at IS NOT NULL)";
    tx.value(sql, (kind.as_str(), id)).await
}

/// Takes the pass of the latest request, if that is provisional and later than this one. Gives the subject that now
/// waits instead, and what for.
pub async fn take_pass(
    tx: &mut Tx,
    kind: SubjectKind,
    purpose: Purpose,
    (id, time): &Ask,
) -> Result<Option<(String, Purpose)>> {
    let sql = "SELECT id, subject_id, is_for_data FROM lapse.brake_passes
         WHERE kind = $1 AND (asked_at, subject_id, is_for_data) > ($2, $3, $4)
         ORDER BY asked_at DESC, subject_id DESC, is_for_data DESC LIMIT 1";
    let is_for_data = purpose == Purpose::Data;
    let latest =
        tx.rows::<(i64, String, bool)>(sql, (kind.as_str(), time, id, is_for_data)).await?.pop();
    let Some((pass, loser, was_for_data)) = latest else { return Ok(None) };
    if was_for_data {
        let sql = "UPDATE lapse.requests SET brake = 'waiting' WHERE (brake_kind, brake_id) = ($1, $2) AND brake = 'passing'";
        tx.run(sql, (kind.as_str(), &loser)).await?;
    } else if !transitions::return_to_brake(tx, kind, &loser).await? {
        return Ok(None);
    }
    let sql = "UPDATE lapse.brake_passes SET (subject_id, asked_at, is_for_data) = ($2, $3, $4) WHERE id = $1";
    tx.run(sql, (pass, id, time, is_for_data)).await?;
    Ok(Some((loser, if was_for_data { Purpose::Data } else { Purpose::Erasure })))
}

/// Makes every pass final, since one deletion may rely on another's subject going too.
pub async fn confirm_passes(tx: &mut Tx) -> Result<()> {
    if tx
        .value("SELECT EXISTS (SELECT FROM lapse.brake_passes WHERE asked_at IS NOT NULL)", ())
        .await?
    {
        Lock::Brake.take(tx).await?;
        let sql = "UPDATE lapse.brake_passes SET asked_at = NULL, passed_at = lapse.now() WHERE asked_at IS NOT NULL";
        tx.run(sql, ()).await?;
    }
    Ok(())
}
