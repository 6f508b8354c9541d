//! What other services have been asked to erase, and have confirmed.

use chrono::{DateTime, Utc};
use lapse_events::SubjectKind;
use lapse_events::outgoing::ParticipantErasureRequested;
use serde::Serialize;
use sqlx::types::Json;
use uuid::Uuid;

use crate::database::{Result, Tx, query};
use crate::evidence::{self, Kind};
use crate::messages::outbox;
use crate::subjects::SubjectId;

/// `$2` is the subjects' dataset. Any hold on the subject counts, however it is narrowed. A court
/// order counts from the end of the grace, since no copy is younger than that. An heir has copies of
/// its own under the same id.
const IS_HELD: &str = "(
    SELECT heir IS NOT NULL OR lapse.is_held(ARRAY[lapse.name($2, s.id), '*'] || lineage, erase_after AT TIME ZONE 'UTC')
    FROM lapse.subjects s WHERE (s.kind, s.id) = ($1, subject_id))";

/// Makes the open requests for these subjects those of the policy's participants.
pub async fn enlist(
    tx: &mut Tx,
    kind: SubjectKind,
    ids: &[String],
    participants: &[&str],
) -> Result<()> {
    let query = sqlx::query(
        "WITH dropped AS (
             DELETE FROM lapse.confirmations
             WHERE kind = $1 AND subject_id = ANY($2) AND participant <> ALL($3) AND confirmed_at IS NULL)
         INSERT INTO lapse.confirmations (id, kind, subject_id, participant)
         SELECT gen_random_uuid(), $1, id, unnest($3::text[]) FROM lapse.subjects
         WHERE kind = $1 AND id = ANY($2) AND state IN ('erasing', 'deferred') ON CONFLICT DO NOTHING",
    );
    query.bind(kind.as_str()).bind(ids).bind(participants).execute(&mut **tx).await?;
    Ok(())
}

/// Publishes one participant's requests that are due. Each wait is twice the last, up to a day. The
/// caller has passed the barrier and holds the fence.
pub async fn ask(
    tx: &mut Tx,
    kind: SubjectKind,
    dataset: &str,
    participant: &str,
    first_wait: &str,
) -> Result<()> {
    let query = query!(
        query_as,
        "UPDATE lapse.confirmations SET attempts = attempts + 1, ask_at = lapse.now()
             + greatest($4::interval, least($4::interval * 2 ^ least(attempts, 17), interval '1 day'))
         WHERE id IN (SELECT id FROM lapse.confirmations
                      WHERE kind = $1 AND participant = $3 AND confirmed_at IS NULL AND ask_at <= lapse.now()
                        AND NOT {IS_HELD} LIMIT 1000 FOR UPDATE SKIP LOCKED)
         RETURNING id, subject_id, attempts"
    );
    let query = query.bind(kind.as_str()).bind(dataset).bind(participant).bind(first_wait);
    for row in query.fetch_all(&mut **tx).await? {
        let (id, subject, attempt): (Uuid, String, i32) = row;
        let (participant, request_id) = (participant.to_owned(), id.to_string());
        let event = ParticipantErasureRequested {
            participant,
            request_id,
            subject: kind.named(subject),
            attempt,
        };
        outbox::publish(tx, event).await?;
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
    let query = query!(
        query_scalar,
        "SELECT min(ask_at) FROM lapse.confirmations
         WHERE kind = $1 AND participant = ANY($3) AND confirmed_at IS NULL AND NOT {IS_HELD}"
    );
    Ok(query.bind(kind.as_str()).bind(dataset).bind(participants).fetch_one(&mut **tx).await?)
}

/// Gives the subject, or `None` if this participant was never sent such a request.
pub async fn confirm(tx: &mut Tx, request: Uuid, participant: &str) -> Result<Option<SubjectId>> {
    let query = sqlx::query_as(
        "WITH first AS (UPDATE lapse.confirmations SET confirmed_at = lapse.now()
                        WHERE id = $1 AND participant = $2 AND confirmed_at IS NULL RETURNING id)
         SELECT jsonb_build_object('kind', kind, 'id', subject_id), EXISTS (TABLE first)
         FROM lapse.confirmations WHERE id = $1 AND participant = $2",
    );
    let found = query.bind(request).bind(participant).fetch_optional(&mut **tx).await?;
    if let Some((_, true)) = found {
        evidence::record_kind(tx, Kind::CONFIRMATION, &[request.to_string()]).await?;
    }
    Ok(found.map(|(Json(subject), _)| subject))
}

/// The subjects with an heir that still wait for participants, each with those and their requests' ids.
pub async fn awaited_despite_heirs(
    tx: &mut Tx,
    kind: SubjectKind,
) -> Result<Vec<(String, String)>> {
    let query = sqlx::query_as(
        "SELECT s.id, string_agg(format('%s (request %s)', participant, c.id), ', ' ORDER BY participant)
         FROM lapse.confirmations c JOIN lapse.subjects s ON (s.kind, s.id) = (c.kind, c.subject_id)
         WHERE c.kind = $1 AND confirmed_at IS NULL AND heir IS NOT NULL GROUP BY 1",
    );
    Ok(query.bind(kind.as_str()).fetch_all(&mut **tx).await?)
}

#[derive(Debug, Serialize, sqlx::FromRow)]
pub struct Confirmation {
    pub participant: String,
    pub confirmed_at: Option<DateTime<Utc>>,
}

pub async fn of_subject(tx: &mut Tx, subject: &SubjectId) -> Result<Vec<Confirmation>> {
    let sql = "SELECT * FROM lapse.confirmations WHERE kind = $1 AND subject_id = $2 ORDER BY participant";
    let query = sqlx::query_as(sql).bind(subject.kind.as_str()).bind(&subject.id);
    Ok(query.fetch_all(&mut **tx).await?)
}
