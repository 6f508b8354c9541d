//! What other services have been asked to erase, and have confirmed.

use chrono::{DateTime, Utc};
use lapse_events::SubjectKind;
use lapse_events::outgoing::ParticipantErasureRequested;
use serde::Serialize;
use sqlx::types::Json;
use uuid::Uuid;

use super::handover::ITS_COPIES;
use crate::database::{Fenced, Result, Tx, sql};
use crate::evidence::{self, Fact};
use crate::messages::outbox;
use crate::subjects::{SubjectId, UNDER_WAY};

/// Ends a query for whether a confirmation's subject has an heir, which has copies of its own under the same id.
const OR_HAS_HEIR: &str =
    "OR heir IS NOT NULL FROM lapse.subjects s WHERE (s.kind, s.id) = ($1, subject_id)";

/// Makes the open requests for these subjects those of the policy's participants.
pub async fn enlist(
    tx: &mut Tx,
    kind: SubjectKind,
    ids: &[String],
    participants: &[&str],
) -> Result<()> {
    let sql = sql!("WITH dropped AS (
             DELETE FROM lapse.confirmations
             WHERE kind = $1 AND subject_id = ANY($2) AND participant <> ALL($3) AND confirmed_at IS NULL)
         INSERT INTO lapse.confirmations (id, kind, subject_id, participant)
         SELECT gen_random_uuid(), $1, id, unnest($3::text[]) FROM lapse.subjects
         WHERE kind = $1 AND id = ANY($2) AND {UNDER_WAY} ON CONFLICT DO NOTHING");
    tx.run(sql, (kind.as_str(), ids, participants)).await
}

/// A subject whose rows have yet to go, and how far the `first` participants are with it.
#[derive(Debug, sqlx::FromRow)]
pub struct Standing {
    pub id: String,
    /// Whether any participant has a request for it, also one that the policy no longer has.
    pub is_enlisted: bool,
    pub is_confirmed: bool,
}

/// For those of `ids` that are being erased by themselves, and have not been handed over. Without `first` participants, it gives only those that were enlisted.
pub async fn standings(
    tx: &mut Tx,
    kind: SubjectKind,
    ids: &[String],
    first: &[&str],
) -> Result<Vec<Standing>> {
    let sql = sql!("SELECT s.id, requests > 0 AS is_enlisted, confirmed = cardinality($3::text[]) AS is_confirmed
         FROM lapse.subjects s, LATERAL (SELECT count(*), count(confirmed_at) FILTER (WHERE participant = ANY($3))
             FROM lapse.confirmations c WHERE (c.kind, c.subject_id) = (s.kind, s.id)) own (requests, confirmed)
         WHERE kind = $1 AND id = ANY($2) AND {UNDER_WAY} AND NOT handed_over AND taken_with IS NULL
           AND (requests > 0 OR cardinality($3) > 0) ORDER BY 1");
    tx.rows(sql, (kind.as_str(), ids, first)).await
}

/// Whether a hold or an order names the subject, or what is above it. A pin from below doesn't count, since its record may be old.
pub async fn are_copies_held(
    tx: &mut Tx,
    kind: SubjectKind,
    dataset: &str,
    id: &str,
) -> Result<bool> {
    let sql = sql!(
        "SELECT EXISTS (SELECT FROM lapse.subjects s, lapse.holds_on({ITS_COPIES}) name WHERE (kind, id) = ($1, $3) AND name IS NOT NULL)"
    );
    tx.value(sql, (kind.as_str(), dataset, id)).await
}

/// Publishes one participant's requests that are due. Each wait is twice the last, up to a day. It needs the fence
/// because the participant then destroys data.
pub async fn ask(
    tx: &mut Fenced,
    kind: SubjectKind,
    dataset: &str,
    participant: &str,
    first_wait: &str,
) -> Result<()> {
    let sql = sql!("UPDATE lapse.confirmations SET attempts = attempts + 1, ask_at = lapse.now()
             + greatest($4::interval, least($4::interval * 2 ^ least(attempts, 17), interval '1 day'))
         WHERE id IN (SELECT id FROM lapse.confirmations
                      WHERE kind = $1 AND participant = $3 AND confirmed_at IS NULL AND ask_at <= lapse.now()
                        AND NOT (SELECT lapse.is_held({ITS_COPIES}) {OR_HAS_HEIR}) LIMIT 1000 FOR UPDATE SKIP LOCKED)
         RETURNING id::text, subject_id, attempts");
    for (request_id, id, attempt) in tx
        .rows::<(String, String, i32)>(sql, (kind.as_str(), dataset, participant, first_wait))
        .await?
    {
        let participant = participant.to_owned();
        let subject = kind.named(id);
        outbox::publish(
            tx,
            ParticipantErasureRequested { participant, request_id, subject, attempt },
        );
    }
    Ok(())
}

/// When the next request that no hold stops is due.
pub async fn next_ask(
    tx: &mut Tx,
    kind: SubjectKind,
    dataset: &str,
    participants: &[&str],
) -> Result<Option<DateTime<Utc>>> {
    let sql = sql!("SELECT min(ask_at) FROM lapse.confirmations WHERE kind = $1 AND participant = ANY($3) AND confirmed_at IS NULL
         AND NOT (SELECT lapse.is_held({ITS_COPIES}) {OR_HAS_HEIR})");
    tx.value(sql, (kind.as_str(), dataset, participants)).await
}

/// Gives the subject, or `None` if this participant was never sent such a request.
pub async fn confirm(tx: &mut Tx, request: Uuid, participant: &str) -> Result<Option<SubjectId>> {
    let sql = "WITH first AS (UPDATE lapse.confirmations SET confirmed_at = lapse.now()
                        WHERE id = $1 AND participant = $2 AND confirmed_at IS NULL RETURNING id)
         SELECT jsonb_build_object('kind', kind, 'id', subject_id), EXISTS (TABLE first)
         FROM lapse.confirmations WHERE id = $1 AND participant = $2";
    let found = tx.rows(sql, (request, participant)).await?.pop();
    if let Some((_, true)) = found {
        evidence::record(tx, Fact::Confirmation, &[request.to_string()]).await?;
    }
    Ok(found.map(|(Json(subject), _)| subject))
}

/// The subjects with an heir that still wait for participants, each with a list of those and their requests' ids.
pub async fn awaited_despite_heirs(
    tx: &mut Tx,
    kind: SubjectKind,
) -> Result<Vec<(String, String)>> {
    let sql = "SELECT s.id, string_agg(format('%s (request %s)', participant, c.id), ', ' ORDER BY participant)
         FROM lapse.confirmations c JOIN lapse.subjects s ON (s.kind, s.id) = (c.kind, c.subject_id)
         WHERE c.kind = $1 AND confirmed_at IS NULL AND heir IS NOT NULL GROUP BY 1";
    tx.rows(sql, (kind.as_str(),)).await
}

/// The open requests to `first` participants, in words. Empty if there are none.
pub async fn awaited_first(tx: &mut Tx) -> Result<Vec<String>> {
    let sql = "SELECT format('%s (request %s)', participant, c.id) FROM lapse.confirmations c
         JOIN lapse.subjects s ON (s.kind, s.id) = (c.kind, c.subject_id) WHERE confirmed_at IS NULL AND NOT handed_over ORDER BY 1";
    tx.values(sql, ()).await
}

#[derive(Debug, Serialize, sqlx::FromRow)]
pub struct Confirmation {
    pub participant: String,
    pub confirmed_at: Option<DateTime<Utc>>,
}

pub async fn of_subject(tx: &mut Tx, subject: &SubjectId) -> Result<Vec<Confirmation>> {
    let sql = "SELECT * FROM lapse.confirmations WHERE kind = $1 AND subject_id = $2 ORDER BY participant";
    tx.rows(sql, (subject.kind.as_str(), &subject.id)).await
}
