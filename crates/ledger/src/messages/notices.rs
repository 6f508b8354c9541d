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
    give_as(tx, kind, column(&all, |_| Uuid::now_v7()), all, by_mail).await
}

async fn give_as(
    tx: &mut Tx,
    kind: SubjectKind,
    ids: Vec<Uuid>,
    all: Vec<(&str, Notice, Option<String>)>,
    by_mail: bool,
) -> Result<()> {
    if all.is_empty() {
        return Ok(());
    }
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

/// Keeps each account's address for the mail that follows its erasure. An heir's is never taken for it.
pub async fn keep_addresses(tx: &mut Tx, all: &[(String, String)]) -> Result<()> {
    let sql = "INSERT INTO lapse.last_addresses SELECT DISTINCT ON (id) id, address
         FROM unnest($1::text[], $2::text[]) given (id, address) JOIN lapse.subjects s USING (id)
         WHERE kind = 'account' AND state <> 'erased' AND gone_at IS NULL AND heir IS NULL
         ON CONFLICT (id) DO UPDATE SET address = excluded.address";
    tx.run(sql, (column(all, |(id, _)| id), column(all, |(_, address)| address))).await
}

/// Gives a notice to those of the accounts whose address has been kept for it.
pub(crate) async fn tell_erased(tx: &mut Tx, ids: &[String]) -> Result<()> {
    let sql = "DELETE FROM lapse.last_addresses WHERE id = ANY($1) RETURNING id, address";
    let kept: Vec<(String, String)> = tx.rows(sql, (ids,)).await?;
    if kept.is_empty() {
        return Ok(());
    }
    let (notices, trace) = (column(&kept, |_| Uuid::now_v7()), tx.traceparent());
    let all = column(&kept, |(id, _)| (id.as_str(), Notice::Erased, trace.clone()));
    give_as(tx, SubjectKind::Account, notices.clone(), all, true).await?;
    let sql = "UPDATE lapse.notices SET address = kept FROM unnest($1::uuid[], $2::text[]) given (own, kept) WHERE id = own";
    tx.run(sql, (notices, column(&kept, |(_, address)| address))).await
}

/// The address that has been kept for this notice, until its mail has gone.
pub async fn address(tx: &mut Tx, id: Uuid) -> Result<Option<String>> {
    let sql = "SELECT address FROM lapse.notices WHERE id = $1 AND address IS NOT NULL";
    Ok(tx.values(sql, (id,)).await?.pop())
}

pub async fn forget_address(tx: &mut Tx, id: Uuid) -> Result<()> {
    tx.run("UPDATE lapse.notices SET address = NULL WHERE id = $1 AND address IS NOT NULL", (id,))
        .await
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
