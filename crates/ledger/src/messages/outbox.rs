//! Messages that commit with the change that caused them, and leave once the broker confirms them.

use chrono::{DateTime, Utc};
use lapse_events::{Outgoing, Worker};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use uuid::Uuid;

use crate::database::{Ledger, Lock, Result, Tx};

/// A message from Lapse to itself: it only says to read the ledger. Queued ones must stay readable.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "snake_case")]
pub enum Command {
    PassMarker { marker: Uuid },
    ContinueRun { run: Uuid },
    SendMail { notice: Uuid },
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

pub async fn publish(tx: &mut Tx, event: impl Into<Outgoing>) -> Result<()> {
    let (event, traceparent) = (event.into(), tx.traceparent());
    insert(tx, Some(event.event_type()), None, &event, traceparent).await
}

/// Events of one type.
pub(crate) async fn publish_all(tx: &mut Tx, events: Vec<Outgoing>) -> Result<()> {
    let (Some(first), traceparent) = (events.first(), tx.traceparent()) else { return Ok(()) };
    let messages: Vec<_> = events.iter().map(|event| (Uuid::now_v7(), json!(event))).collect();
    insert_all(tx, Some(first.event_type()), None, messages, traceparent).await
}

pub(crate) async fn command(tx: &mut Tx, worker: Worker, command: Command) -> Result<()> {
    let traceparent = tx.traceparent();
    insert(tx, None, Some(worker.as_str()), &command, traceparent).await
}

pub(crate) async fn insert(
    tx: &mut Tx,
    event_type: Option<&str>,
    worker: Option<&str>,
    data: &(impl Serialize + Sync),
    traceparent: Option<String>,
) -> Result<()> {
    let message = (Uuid::now_v7(), json!(data));
    insert_all(tx, event_type, worker, [message], traceparent).await
}

/// Many messages of one type, or for one worker, each with its id.
pub(crate) async fn insert_all(
    tx: &mut Tx,
    event_type: Option<&str>,
    worker: Option<&str>,
    messages: impl IntoIterator<Item = (Uuid, Value)>,
    traceparent: Option<String>,
) -> Result<()> {
    let (ids, data): (Vec<_>, Vec<_>) = messages.into_iter().unzip();
    let query = sqlx::query(
        "INSERT INTO lapse.outbox (id, data, event_type, worker, traceparent)
         SELECT *, $3, $4, $5 FROM unnest($1::uuid[], $2::jsonb[])",
    );
    let query = query.bind(ids).bind(data).bind(event_type).bind(worker);
    query.bind(traceparent).execute(&mut **tx).await?;
    tx.wake_relay();
    Ok(())
}

/// Whether there is a message to send or a run to wake. Cheap enough to poll.
pub async fn has_work(ledger: &Ledger) -> Result<bool> {
    let sql = "SELECT EXISTS (SELECT FROM lapse.outbox)
                   OR EXISTS (SELECT FROM lapse.runs WHERE wake_at <= statement_timestamp())
                   OR EXISTS (SELECT FROM lapse.runs WHERE wake_on <= lapse.now())";
    ledger.poll(sql.to_owned()).await.map(|(has_work,)| has_work)
}

/// The oldest entries. One relay at a time gets any, so that they leave in order.
pub async fn oldest(tx: &mut Tx, limit: i64) -> Result<Vec<Entry>> {
    Lock::Relay.take(tx).await?;
    let sql = "SELECT position, id, event_type, worker, data, traceparent, created_at
               FROM lapse.outbox ORDER BY position LIMIT $1";
    Ok(sqlx::query_as(sql).bind(limit).fetch_all(&mut **tx).await?)
}

pub async fn remove(tx: &mut Tx, entries: &[Entry]) -> Result<()> {
    let positions: Vec<_> = entries.iter().map(|entry| entry.position).collect();
    let sql = "DELETE FROM lapse.outbox WHERE position = ANY($1)";
    sqlx::query(sql).bind(positions).execute(&mut **tx).await?;
    Ok(())
}
