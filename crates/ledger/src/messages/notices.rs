//! What users and tenants are told, and which mails have gone out for it.

use lapse_events::outgoing::{Notice, NotificationRequested};
use lapse_events::{Outgoing, SubjectKind, Worker};
use sqlx::types::Json;
use uuid::Uuid;

use super::outbox::{self, Command};
use crate::database::{Result, Tx, column};
use crate::subjects::SubjectId;

/// Publishes `notification.requested` for each of these accounts or workspaces, under the notice's own id, and wakes
/// the notifier if `by_mail`. Each id comes with its notice and its trace context.
pub async fn give(
    tx: &mut Tx,
    kind: SubjectKind,
    all: Vec<(&str, Notice, Option<String>)>,
    by_mail: bool,
) -> Result<()> {
    if all.is_empty() {
        return Ok(());
    }
    let ids = column(&all, |_| Uuid::now_v7());
    let sql = "INSERT INTO lapse.notices (id, subject_id, notice, kind)
         SELECT *, $4 FROM unnest($1::uuid[], $2::text[], $3::jsonb[])";
    let args = (
        &ids,
        column(&all, |(subject, ..)| subject),
        column(&all, |(_, notice, _)| Json(notice)),
        kind.as_str(),
    );
    tx.run(sql, args).await?;
    for (id, (subject, notice, trace)) in ids.into_iter().zip(all) {
        let event = Outgoing::from(NotificationRequested { subject: kind.named(subject), notice });
        outbox::publish_as(tx, id, trace.clone(), event);
        if by_mail {
            outbox::command(tx, Worker::Notifier.as_str(), Command::SendMail { notice: id }, trace);
        }
    }
    Ok(())
}

/// The notice, whom it is for, and the accounts that have had it by mail.
pub async fn find(tx: &mut Tx, id: Uuid) -> Result<Option<(Notice, SubjectId, Vec<String>)>> {
    let sql = "SELECT notice, jsonb_build_object('kind', kind, 'id', subject_id),
                ARRAY(SELECT account_id FROM lapse.mails WHERE notice_id = $1)
         FROM lapse.notices WHERE id = $1";
    let found = tx.rows(sql, (id,)).await?.pop();
    Ok(found.map(|(Json(notice), Json(subject), mailed)| (notice, subject, mailed)))
}

pub async fn mailed(tx: &mut Tx, id: Uuid, account: &str) -> Result<()> {
    let sql =
        "INSERT INTO lapse.mails (notice_id, account_id) VALUES ($1, $2) ON CONFLICT DO NOTHING";
    tx.run(sql, (id, account)).await
}
