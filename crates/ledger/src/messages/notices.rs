//! What users and tenants are told, and which mails have gone out for it.

use lapse_events::outgoing::{Notice, NotificationRequested};
use lapse_events::{Outgoing, SubjectKind, Worker};
use serde_json::json;
use sqlx::types::Json;
use uuid::Uuid;

use super::outbox::{self, Command};
use crate::database::{Result, Tx};
use crate::subjects::SubjectId;

/// Publishes `notification.requested` for each of these accounts or workspaces, under the notice's
/// own id, and wakes the notifier if `by_mail`.
pub async fn give(
    tx: &mut Tx,
    kind: SubjectKind,
    subjects: &[String],
    notice: &Notice,
    by_mail: bool,
) -> Result<()> {
    let event =
        |id: &String| NotificationRequested { subject: kind.named(id), notice: notice.clone() };
    let Some(first) = subjects.first() else { return Ok(()) };
    let ids: Vec<_> = subjects.iter().map(|_| Uuid::now_v7()).collect();
    let query = sqlx::query(
        "INSERT INTO lapse.notices (id, subject_id, kind, notice)
         SELECT *, $3, $4 FROM unnest($1::uuid[], $2::text[])",
    );
    let query = query.bind(&ids).bind(subjects);
    query.bind(kind.as_str()).bind(Json(notice)).execute(&mut **tx).await?;

    let (event_type, trace) = (Outgoing::from(event(first)).event_type(), tx.traceparent());
    let events: Vec<_> = ids.iter().zip(subjects).map(|(id, to)| (*id, json!(event(to)))).collect();
    outbox::insert_all(tx, Some(event_type), None, events, trace.clone()).await?;
    if by_mail {
        let command = |notice| (Uuid::now_v7(), json!(Command::SendMail { notice }));
        let commands: Vec<_> = ids.into_iter().map(command).collect();
        outbox::insert_all(tx, None, Some(Worker::Notifier.as_str()), commands, trace).await?;
    }
    Ok(())
}

/// The notice, whom it is for, and the accounts that have had it by mail.
pub async fn find(tx: &mut Tx, id: Uuid) -> Result<Option<(Notice, SubjectId, Vec<String>)>> {
    let query = sqlx::query_as(
        "SELECT notice, jsonb_build_object('kind', kind, 'id', subject_id),
                ARRAY(SELECT account_id FROM lapse.mails WHERE notice_id = $1)
         FROM lapse.notices WHERE id = $1",
    );
    let found = query.bind(id).fetch_optional(&mut **tx).await?;
    Ok(found.map(|(Json(notice), Json(subject), mailed)| (notice, subject, mailed)))
}

pub async fn mailed(tx: &mut Tx, id: Uuid, account: &str) -> Result<()> {
    let sql =
        "INSERT INTO lapse.mails (notice_id, account_id) VALUES ($1, $2) ON CONFLICT DO NOTHING";
    sqlx::query(sql).bind(id).bind(account).execute(&mut **tx).await?;
    Ok(())
}
