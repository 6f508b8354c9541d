//! Messages that commit with the change that caused them, and leave once the broker confirms them.

use chrono::{DateTime, Utc};
use lapse_events::Outgoing;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use uuid::Uuid;

pub use crate::database::Lane;
use crate::database::{Ledger, Lock, Result, Tx, Unsent, column};

/// Whether what a run waits for may have ended. If not, waking it would only cost some transactions. The run that watches
/// the deadlines has work to do even then.
pub(crate) const IS_UNOBSTRUCTED: &str = "CASE WHEN work->>'work' = 'remind' THEN true
     WHEN waits_for = 'pause' THEN NOT EXISTS (TABLE lapse.pause)
     WHEN waits_for = 'blocker' THEN NOT EXISTS (SELECT FROM lapse.blockers WHERE closed_at IS NULL AND NOT is_narrowed)
     ELSE true END";

const DUE_ENTRIES: &str = "SELECT FROM lapse.outbox WHERE retry_at <= statement_timestamp()";

/// A message from Lapse to itself: it only says to read the ledger. Queued ones must stay readable.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "snake_case")]
pub enum Command {
    PassMarker {
        marker: Uuid,
    },
    /// Follows the events that a check of the journal has sent again.
    EndRecovery {
        incarnation: Uuid,
    },
    ContinueRun {
        run: Uuid,
    },
    /// Some admins' leavings wait for a decision.
    DecideLeavings,
    SendMail {
        notice: Uuid,
    },
}

#[derive(Debug, sqlx::FromRow)]
pub struct Entry {
    position: i64,
    pub id: Uuid,
    /// Set for an event.
    pub event_type: Option<String>,
    /// Set for a command.
    pub worker: Option<String>,
    pub data: Value,
    pub traceparent: Option<String>,
    pub created_at: DateTime<Utc>,
}

pub fn publish(tx: &mut Tx, event: impl Into<Outgoing>) {
    publish_as(tx, Uuid::now_v7(), tx.traceparent(), event.into());
}

/// For an event whose id or trace context is given.
pub(crate) fn publish_as(tx: &mut Tx, id: Uuid, traceparent: Option<String>, event: Outgoing) {
    let event_type = Some(event.event_type().to_owned());
    tx.send(Unsent { id, data: json!(event), event_type, worker: None, traceparent });
}

pub(crate) fn command(tx: &mut Tx, worker: &str, command: Command, traceparent: Option<String>) {
    let (id, worker) = (Uuid::now_v7(), Some(worker.to_owned()));
    tx.send(Unsent { id, data: json!(command), event_type: None, worker, traceparent });
}

/// Whether there is a message to send or work to wake. Cheap enough to poll.
pub async fn has_work(ledger: &Ledger, lane: Lane) -> Result<bool> {
    let sql = match lane {
        Lane::Announcements => format!("SELECT EXISTS ({DUE_ENTRIES} AND worker IS NULL)"),
        Lane::Commands => format!(
            "SELECT EXISTS ({DUE_ENTRIES} AND worker IS NOT NULL)
             OR EXISTS (SELECT FROM lapse.runs WHERE wake_at <= statement_timestamp() AND {IS_UNOBSTRUCTED})
             OR EXISTS (SELECT FROM lapse.runs WHERE wake_on <= lapse.now())
             OR EXISTS (SELECT FROM lapse.leavings WHERE wake_at <= statement_timestamp())"
        ),
    };
    ledger.poll(sql).await.map(|(has_work,)| has_work)
}

/// The lane's oldest entries that are due. One relay at a time gets any, so that they leave in order.
pub async fn oldest(tx: &mut Tx, lane: Lane, limit: i64) -> Result<Vec<Entry>> {
    match lane {
        Lane::Commands => Lock::Commands.take(tx).await?,
        // A listener can keep the relay in front for long, and this one may have its process's only connection.
        Lane::Announcements if !Lock::Announcements.try_take(tx).await? => return Ok(Vec::new()),
        Lane::Announcements => {}
    }
    tx.write_outbox().await?;
    let sql = "SELECT position, id, event_type, worker, data, traceparent, created_at FROM lapse.outbox
         WHERE (worker IS NULL) = $2 AND retry_at <= statement_timestamp() ORDER BY position LIMIT $1";
    tx.rows(sql, (limit, lane == Lane::Announcements)).await
}

/// For entries that the broker has taken. Each that it had refused lets two more of its route try.
pub async fn remove(tx: &mut Tx, entries: &[&Entry]) -> Result<()> {
    let sql = "WITH sent AS (DELETE FROM lapse.outbox WHERE position = ANY($1) RETURNING route)
         UPDATE lapse.outbox SET retry_at = DEFAULT WHERE position = ANY(ARRAY(
             SELECT position FROM (SELECT route, count(*) FROM sent WHERE route IS NOT NULL GROUP BY 1) opened, LATERAL (
                 SELECT position FROM lapse.outbox WHERE route = opened.route AND retry_at IS NULL
                 ORDER BY position LIMIT 2 * opened.count) next))";
    tx.run(sql, (column(entries, |entry| entry.position),)).await
}

/// For entries that a queue has refused, each with the route by which it went. Every try gives the other queues another
/// copy. So only the oldest of a route is tried, after a second and then twice as long each time, up to a minute.
pub async fn put_off(tx: &mut Tx, entries: &[(&Entry, String)]) -> Result<()> {
    if entries.is_empty() {
        return Ok(());
    }
    let routes = column(entries, |(_, route)| route);
    let sql =
        "UPDATE lapse.outbox SET retry_at = NULL, refusals = refusals + 1, route = given.route
         FROM unnest($1::bigint[], $2::text[]) given (own, route) WHERE position = own";
    tx.run(sql, (column(entries, |(entry, _)| entry.position), &routes)).await?;
    let sql = "UPDATE lapse.outbox SET retry_at = clock_timestamp() + make_interval(secs => least(2 ^ least(refusals - 1, 6), 60))
         WHERE position = ANY(ARRAY(
             SELECT (SELECT min(position) FROM lapse.outbox WHERE route = own) FROM (SELECT DISTINCT unnest($1::text[])) given (own)))";
    tx.run(sql, (routes,)).await
}

/// The routes on which messages have been refused, each with how many wait.
pub async fn refused(tx: &mut Tx) -> Result<Vec<(String, i64)>> {
    tx.rows(
        "SELECT route, count(*) FROM lapse.outbox WHERE route IS NOT NULL GROUP BY 1 ORDER BY 1",
        (),
    )
    .await
}
