//! The messages of a transaction, which all go into the outbox in its last statement.

use serde_json::Value;
use sqlx::PgConnection;
use uuid::Uuid;

use super::error::Result;
use super::query::{column, sql};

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
    let query = sql!(
        "INSERT INTO lapse.outbox (id, data, event_type, worker, traceparent)
         SELECT * FROM unnest($1::uuid[], $2::jsonb[], $3::text[], $4::text[], $5::text[])"
    );
    let values = (
        column(messages, |own| own.id),
        column(messages, |own| &own.data),
        column(messages, |own| &own.event_type),
        column(messages, |own| &own.worker),
        column(messages, |own| &own.traceparent),
    );
    query.bind_all(values).run(connection).await
}
