//! Messages that commit with the change that caused them, and leave once the broker confirms them.

use chrono::{DateTime, Utc};
use lapse_events::Outgoing;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use uuid::Uuid;

use crate::database::{Ledger, Lock, Result, Tx, Unsent};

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
pub async fn has_work(ledger: &Ledger) -> Result<bool> {
    let sql = "SELECT EXISTS (SELECT FROM lapse.outbox)
                   OR EXISTS (SELECT FROM lapse.runs WHERE wake_at <= statement_timestamp())
                   OR EXISTS (SELECT FROM lapse.runs WHERE wake_on <= lapse.now())
         OR EXISTS (SELECT FROM lapse.leavings WHERE wake_at <= statement_timestamp())";
    ledger.poll(sql.to_owned()).await.map(|(has_work,)| has_work)
}

/// The oldest entries. One relay at a time gets any, so that they leave in order.
pub async fn oldest(tx: &mut Tx, limit: i64) -> Result<Vec<Entry>> {
    Lock::Relay.take(tx).await?;
    tx.write_outbox().await?;
    let sql = "SELECT position, id, event_type, worker, data, traceparent, created_at
               FROM lapse.outbox ORDER BY position LIMIT $1";
    tx.rows(sql, (limit,)).await
}

pub async fn remove(tx: &mut Tx, entries: &[Entry]) -> Result<()> {
    let positions: Vec<_> = entries.iter().map(|entry| entry.position).collect();
    let sql = "DELETE FROM lapse.outbox WHERE position = ANY($1)";
    tx.run(sql, (positions,)).await
}
