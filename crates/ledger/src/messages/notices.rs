//! What users and tenants are told, and which mails have gone out for it.

use lapse_events::outgoing::{Notice, NotificationRequested};
use lapse_events::{Outgoing, SubjectKind, Worker};
use sqlx::types::Json;
use uuid::Uuid;

use super::outbox::{self, Command};
use crate::database::{Result, Tx, column};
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
    let each = subjects.iter().map(|id| (id.as_str(), notice.clone(), tx.traceparent()));
    give_each(tx, kind, Vec::from_iter(each), by_mail).await
}

/// The same where each subject has a notice and a trace context of its own.
pub async fn give_each(
    tx: &mut Tx,
    kind: SubjectKind,
    all: Vec<(&str, Notice, Option<String>)>,
    by_mail: bool,
) -> Result<()> {
    if all.is_empty() {
        return Ok(());
    }
    let ids = column(&all, |_| Uuid::now_v7());
    let query = sqlx::query(
        "INSERT INTO lapse.notices (id, subject_id, notice, kind)
         SELECT *, $4 FROM unnest($1::uuid[], $2::text[], $3::jsonb[])",
    );
    let query = query.bind(&ids).bind(column(&all, |(subject, ..)| subject));
    let query = query.bind(column(&all, |(_, notice, _)| Json(notice)));
    query.bind(kind.as_str()).execute(&mut **tx).await?;
    for (id, (subject, notice, trace)) in ids.into_iter().zip(all) {
        let event = Outgoing::from(NotificationRequested { subject: kind.named(subject), notice });
        outbox::announce_in(tx, trace.clone(), id, event.event_type(), &event);
        if by_mail {
            outbox::command(tx, Worker::Notifier.as_str(), Command::SendMail { notice: id }, trace);
        }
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
