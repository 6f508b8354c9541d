//! The events by which a workspace's admin would leave. Whether one is the last admin depends on events of other queues,
//! so these are decided a moment later, in the order of their times.

use chrono::{DateTime, Utc};
use lapse_events::{Event, Identity, Worker};
use serde_json::Value;

use crate::database::{Lock, Result, Tx, sql};
use crate::messages::outbox::{self, Command};
use crate::work::runs::WAKE_AGAIN_AFTER;

/// The time that the deliveries which other workers have in hand get to commit.
const SETTLES_IN: &str = "interval '1 second'";

/// After this a decision waits for the queues no longer, since access has to end.
const LONGEST_WAIT: &str = "interval '15 seconds'";

/// For so long, an event that comes late can change a decision.
const IS_RECENT: &str = "received_at > clock_timestamp() - interval '24 hours'";

#[derive(Debug, sqlx::FromRow)]
pub struct Leaving {
    pub source: String,
    pub event_id: String,
    pub event_type: String,
    pub data: Value,
    pub time: DateTime<Utc>,
    pub account_id: String,
    pub workspaces: Vec<String>,
    pub is_accepted: Option<bool>,
}

/// Takes the event out of the inbox until it is decided. False if another event that waits has its identity.
pub async fn put_off(
    tx: &mut Tx,
    event: &Event,
    data: &Value,
    account: &str,
    workspaces: &[String],
) -> Result<bool> {
    let sql = sql!("WITH unanswered AS (DELETE FROM lapse.inbox WHERE (source, event_id) = ($1, $2))
         INSERT INTO lapse.leavings AS known
             (source, event_id, event_type, data, time, account_id, workspaces, worker, traceparent, pending_since, wake_at)
         VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, clock_timestamp(), clock_timestamp() + {SETTLES_IN})
         ON CONFLICT (source, event_id) DO UPDATE SET data = known.data
         RETURNING (event_type, account_id) = ($3, $6)");
    let (Identity { source, id }, event_type) = (&event.identity, event.data.event_type());
    let worker = Worker::for_type(event_type).map(Worker::as_str);
    let (time, trace) = (event.stated_time(), tx.traceparent());
    let args =
        (source.as_str(), id.as_str(), event_type, data, time, account, workspaces, worker, trace);
    tx.value(sql, args).await
}

/// Whether an event of this time could change a decision.
pub async fn any_since(tx: &mut Tx, time: DateTime<Utc>) -> Result<bool> {
    tx.value("SELECT EXISTS (SELECT FROM lapse.leavings WHERE time >= $1)", (time,)).await
}

/// Has those from these workspaces decided again, since an earlier event has come.
pub async fn reopen(tx: &mut Tx, workspaces: &[String], since: DateTime<Utc>) -> Result<()> {
    let sql = sql!(
        "UPDATE lapse.leavings SET pending_since = coalesce(pending_since, clock_timestamp()),
             wake_at = least(wake_at, clock_timestamp() + {SETTLES_IN})
         WHERE time >= $2 AND workspaces && $1 AND {IS_RECENT}"
    );
    tx.run(sql, (workspaces, since)).await
}

/// Tells the workers of those that have waited. A command that is lost is sent again, as a run's is.
pub async fn send_due_commands(tx: &mut Tx) -> Result<()> {
    let sql = "WITH woken AS (
             UPDATE lapse.leavings SET wake_at = clock_timestamp() + make_interval(secs => $1)
             WHERE (source, event_id) IN (
                 SELECT source, event_id FROM lapse.leavings WHERE wake_at <= statement_timestamp() FOR NO KEY UPDATE SKIP LOCKED)
             RETURNING worker, traceparent)
         SELECT DISTINCT ON (worker) * FROM woken";
    for (worker, trace) in tx.rows::<(String, _)>(sql, (WAKE_AGAIN_AFTER.as_secs_f64(),)).await? {
        outbox::command(tx, &worker, Command::DecideLeavings, trace);
    }
    Ok(())
}

/// Takes the earliest that waits and comes after `after`, if it or a later one has waited long enough. The lock makes
/// admins leave one at a time.
pub async fn next(
    tx: &mut Tx,
    after: Option<&Leaving>,
    are_queues_empty: bool,
) -> Result<Option<Leaving>> {
    Lock::Admins.take(tx).await?;
    let sql = sql!("UPDATE lapse.leavings SET pending_since = NULL, wake_at = NULL WHERE (source, event_id) = (
             SELECT source, event_id FROM lapse.leavings
             WHERE wake_at IS NOT NULL AND ((time, account_id, source, event_id) > ($1, $2, $3, $4)) IS NOT FALSE AND time <= (
                 SELECT max(time) FROM lapse.leavings WHERE wake_at IS NOT NULL
                 AND pending_since + CASE WHEN $5 THEN {SETTLES_IN} ELSE {LONGEST_WAIT} END <= clock_timestamp())
             ORDER BY time, account_id, source, event_id LIMIT 1)
         RETURNING *");
    let text = |field: fn(&Leaving) -> &String| after.map(field);
    let args = (
        after.map(|own| own.time),
        text(|own| &own.account_id),
        text(|own| &own.source),
        text(|own| &own.event_id),
        are_queues_empty,
    );
    Ok(tx.rows(sql, args).await?.pop())
}

/// Has the rest looked at again in a moment, and forgets the decisions that nothing can change any more.
pub async fn look_again(tx: &mut Tx) -> Result<()> {
    let sql = sql!("WITH old AS (DELETE FROM lapse.leavings WHERE wake_at IS NULL AND NOT {IS_RECENT})
         UPDATE lapse.leavings SET wake_at = least(wake_at, clock_timestamp() + {SETTLES_IN} / 2) WHERE wake_at IS NOT NULL");
    tx.run(sql, ()).await
}

impl Leaving {
    /// With `None`, the decision is final.
    pub async fn settle(&self, tx: &mut Tx, is_accepted: Option<bool>) -> Result<()> {
        let sql = "WITH done AS (DELETE FROM lapse.leavings WHERE (source, event_id) = ($1, $2) AND $3::boolean IS NULL)
             UPDATE lapse.leavings SET is_accepted = $3, pending_since = NULL, wake_at = NULL
             WHERE (source, event_id) = ($1, $2) AND $3 IS NOT NULL";
        tx.run(sql, (&self.source, &self.event_id, is_accepted)).await
    }
}
