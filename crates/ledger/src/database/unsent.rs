//! The messages of a transaction, which all go into the outbox in its last statement.

use serde_json::Value;
use sqlx::PgConnection;
use uuid::Uuid;

use super::error::Result;

/// The two parts of the outbox, which leave apart. A listener can hold up an announcement, and must not hold up a command.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lane {
    Commands,
    Announcements,
}

/// Has an event's type, or else the worker that a command is for.
pub(crate) struct Unsent {
    pub(crate) id: Uuid,
    pub(crate) data: Value,
    pub(crate) event_type: Option<String>,
    pub(crate) worker: Option<String>,
    pub(crate) traceparent: Option<String>,
}

pub(super) async fn write(connection: &mut PgConnection, messages: &[Unsent]) -> Result<()> {
    if messages.is_empty() {
        return Ok(());
    }
    let query = sqlx::query(
        "INSERT INTO lapse.outbox (id, data, event_type, worker, traceparent)
         SELECT * FROM unnest($1::uuid[], $2::jsonb[], $3::text[], $4::text[], $5::text[])",
    );
    let all = || messages.iter();
    query
        .bind(Vec::from_iter(all().map(|own| own.id)))
        .bind(Vec::from_iter(all().map(|own| &own.data)))
        .bind(Vec::from_iter(all().map(|own| &own.event_type)))
        .bind(Vec::from_iter(all().map(|own| &own.worker)))
        .bind(Vec::from_iter(all().map(|own| &own.traceparent)))
        .execute(connection)
        .await?;
    Ok(())
}
