//! Requests to delete, and refusals.

use chrono::{DateTime, Utc};
use lapse_events::outgoing::{DataDeleted, ErasureDeferred, Origin};
use lapse_events::{Event, Subject, SubjectKind};
use serde::{Deserialize, Serialize};
use sqlx::types::Json;
use uuid::Uuid;

use crate::database::{Result, Tx, column};
use crate::evidence::{self, Fact};
use crate::messages::outbox;
use crate::subjects::SubjectId;
use crate::work::runs::{self, Work};
use crate::work::{history, turns};

/// What a request may touch, as it was granted. All ids are canonical.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "reach", rename_all = "snake_case")]
pub enum Reach {
    Rows {
        /// The kind of subject that `ids` name. With none, they name the rows themselves.
        of: Option<SubjectKind>,
        ids: Vec<String>,
        parts: Vec<Part>,
        columns: Option<Vec<String>>,
    },
    Departure {
        account: String,
        workspace: String,
    },
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Part {
    pub dataset: String,
    /// Only this owner's rows are reached.
    pub within: Option<SubjectId>,
}

/// A request with a run of its own.
#[derive(Debug, sqlx::FromRow)]
pub struct Request {
    pub id: Uuid,
    source: String,
    event_id: String,
    event_type: String,
    subject: Json<Subject>,
    pub time: DateTime<Utc>,
    pub reach: Json<Reach>,
    pub ended_access: bool,
    pub confirmed_at: Option<DateTime<Utc>>,
}

pub(crate) async fn refuse(tx: &mut Tx, event: &Event, reason: &str) -> Result<()> {
    insert(tx, &[(event, event.data.subject())], "refused", Some(reason), None).await.map(drop)
}

/// Records a request for a whole account or workspace.
pub async fn follow(tx: &mut Tx, event: &Event, subject: &SubjectId) -> Result<()> {
    follow_all(tx, &[(event, subject)]).await
}

pub async fn follow_all(tx: &mut Tx, all: &[(&Event, &SubjectId)]) -> Result<()> {
    if all.is_empty() {
        return Ok(());
    }
    let named = column(all, |(event, subject)| (*event, subject.kind.named(&subject.id)));
    insert(tx, &named, "follows", None, None).await.map(drop)
}

/// Records the request, and creates its run.
pub async fn open(tx: &mut Tx, event: &Event, subject: Subject, reach: &Reach) -> Result<Request> {
    let id = insert(tx, &[(event, subject)], "open", None, Some(reach)).await?[0];
    runs::insert(tx, id, &Work::Request, None).await?;
    find(tx, id).await
}

/// Gives an id for each.
async fn insert(
    tx: &mut Tx,
    all: &[(&Event, Subject)],
    state: &str,
    detail: Option<&str>,
    reach: Option<&Reach>,
) -> Result<Vec<Uuid>> {
    let (ids, now) = (column(all, |_| Uuid::now_v7()), tx.now().await?);
    sqlx::query(
        "INSERT INTO lapse.requests (id, source, event_id, event_type, subject, actor_id, actor_role,
                                     reference, time, state, detail, reach)
         SELECT *, $10, $11, $12 FROM unnest($1::uuid[], $2::text[], $3::text[], $4::text[], $5::jsonb[], $6::text[],
                                             $7::text[], $8::text[], $9::timestamptz[])",
    )
    .bind(&ids)
    .bind(column(all, |(event, _)| event.identity.source.as_str()))
    .bind(column(all, |(event, _)| event.identity.id.as_str()))
    .bind(column(all, |(event, _)| event.data.event_type()))
    .bind(column(all, |(_, subject)| Json(subject)))
    .bind(column(all, |(event, _)| event.data.actor().map(|actor| actor.id.as_str())))
    .bind(column(all, |(event, _)| event.data.actor().map(|actor| actor.role.as_str())))
    .bind(column(all, |(event, _)| event.data.reference().map(|reference| reference.as_str())))
    .bind(column(all, |(event, _)| event.time(now).unwrap_or(now)))
    .bind(state)
    .bind(detail)
    .bind(reach.map(Json))
    .execute(&mut **tx)
    .await?;
    evidence::record(tx, Fact::Request, &column(&ids, Uuid::to_string)).await?;
    Ok(ids)
}

pub async fn find(tx: &mut Tx, id: Uuid) -> Result<Request> {
    let sql = "SELECT * FROM lapse.requests WHERE id = $1";
    Ok(sqlx::query_as(sql).bind(id).fetch_one(&mut **tx).await?)
}

/// What the requests that have work ahead of them reach.
pub async fn unfinished(tx: &mut Tx) -> Result<Vec<Json<Reach>>> {
    let sql = "SELECT reach FROM lapse.requests WHERE state IN ('open', 'unconfirmed', 'deferred')";
    Ok(sqlx::query_scalar(sql).fetch_all(&mut **tx).await?)
}

/// Lets a stale request go on. False unless it was waiting for that.
pub async fn confirm(tx: &mut Tx, id: Uuid) -> Result<bool> {
    let query = sqlx::query(
        "WITH confirmed AS (
             UPDATE lapse.requests SET state = 'open', detail = NULL, confirmed_at = lapse.now()
             WHERE id = $1 AND state = 'unconfirmed' RETURNING id)
         UPDATE lapse.runs SET wake_at = clock_timestamp() WHERE id IN (TABLE confirmed)",
    );
    let is_confirmed = query.bind(id).execute(&mut **tx).await?.rows_affected() == 1;
    evidence::record(tx, Fact::Request, is_confirmed.then(|| id.to_string()).as_slice()).await?;
    Ok(is_confirmed)
}

/// Starts the deferred and failed requests over. With `running_too`, also those that sleep, and any that
/// is about to be deferred for rows which were held until now. One that has a command on its way needs no other.
pub async fn resume(tx: &mut Tx, running_too: bool) -> Result<()> {
    let query = sqlx::query(
        "WITH open AS (SELECT id FROM lapse.requests WHERE state IN ('open', 'deferred')),
         marked AS (
             UPDATE lapse.runs SET run_again = true
             WHERE $1 AND state IN ('waiting', 'running') AND wake_at IS NOT NULL AND id IN (TABLE open))
         UPDATE lapse.runs SET state = 'waiting', turn = turn + 1, checkpoint = NULL, chunk = NULL,
                started_at = lapse.now(), wake_at = clock_timestamp()
         WHERE (state = 'waiting' AND wake_at IS NULL AND (checkpoint IS NULL OR $1) OR state = 'failed')
           AND id IN (TABLE open)",
    );
    query.bind(running_too).execute(&mut **tx).await?;
    tx.wake_relay();
    Ok(())
}

/// Wakes the requests that waited only for objects which have now gone.
pub async fn resume_cleared(tx: &mut Tx) -> Result<()> {
    let sql = "UPDATE lapse.runs r SET wake_at = clock_timestamp()
               WHERE id IN (SELECT id FROM lapse.requests WHERE state IN ('open', 'deferred'))
                 AND state = 'waiting' AND wake_at IS NULL AND checkpoint IS NOT NULL
                 AND NOT EXISTS (SELECT FROM lapse.objects WHERE run_id = r.id)";
    sqlx::query(sql).execute(&mut **tx).await?;
    Ok(())
}

impl Request {
    pub async fn await_confirmation(&self, tx: &mut Tx, reason: &str) -> Result<()> {
        let sql = "UPDATE lapse.requests SET state = 'unconfirmed', detail = $2 WHERE id = $1";
        sqlx::query(sql).bind(self.id).bind(reason).execute(&mut **tx).await?;
        turns::suspend(tx, self.id, "an operator: see `lapse request list`").await
    }

    /// Publishes `erasure.deferred` the first time.
    pub async fn defer(&self, tx: &mut Tx) -> Result<()> {
        let sql = "UPDATE lapse.requests SET state = 'deferred', ended_access = true WHERE id = $1";
        sqlx::query(sql).bind(self.id).execute(&mut **tx).await?;
        turns::suspend(tx, self.id, "the end of a hold or a court order").await?;
        if self.ended_access {
            return Ok(());
        }
        let (subject, request) = (self.subject.0.clone(), Some(self.origin()));
        outbox::publish(tx, ErasureDeferred { subject, request }).await
    }

    pub async fn complete(&self, tx: &mut Tx, policy_version: i32, kept: i64) -> Result<()> {
        let sql = "UPDATE lapse.requests SET state = 'completed', finished_at = lapse.now() WHERE id = $1";
        sqlx::query(sql).bind(self.id).execute(&mut **tx).await?;
        let (total, datasets) = history::counts(tx, self.id).await?;
        let (subject, request) = (self.subject.0.clone(), self.origin());
        outbox::publish(tx, DataDeleted { subject, request, policy_version, total, datasets, kept })
            .await
    }

    fn origin(&self) -> Origin {
        Origin {
            request_id: self.id.to_string(),
            event_type: self.event_type.clone(),
            event_source: self.source.clone(),
            event_id: self.event_id.clone(),
            member: match &self.reach.0 {
                Reach::Departure { account, .. } => Some(account.clone()),
                Reach::Rows { .. } => None,
            },
        }
    }
}
