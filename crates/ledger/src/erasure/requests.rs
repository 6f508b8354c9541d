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
use crate::work::history;
use crate::work::runs::{self, Work};
use crate::work::waits::{Until, Wait, Wake, wait, wake};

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
    state: String,
    brake: Option<String>,
}

pub(crate) async fn refuse(tx: &mut Tx, event: &Event, reason: &str) -> Result<()> {
    insert(tx, &[(event, event.data.subject())], "refused", Some(reason), None).await.map(drop)
}

/// Records requests for whole accounts or workspaces. The state of each follows that of its subject.
pub async fn follow(tx: &mut Tx, all: &[(&Event, &SubjectId)]) -> Result<()> {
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
    let sql = "INSERT INTO lapse.requests (id, source, event_id, event_type, subject, actor_id, actor_role,
                                     reference, time, state, detail, reach)
         SELECT *, $10::text, $11::text, $12::jsonb FROM unnest($1::uuid[], $2::text[], $3::text[], $4::text[], $5::jsonb[], $6::text[],
                                             $7::text[], $8::text[], $9::timestamptz[])";
    let args = (
        &ids,
        column(all, |(event, _)| event.identity.source.as_str()),
        column(all, |(event, _)| event.identity.id.as_str()),
        column(all, |(event, _)| event.data.event_type()),
        column(all, |(_, subject)| Json(subject)),
        column(all, |(event, _)| event.data.actor().map(|actor| actor.id.as_str())),
        column(all, |(event, _)| event.data.actor().map(|actor| actor.role.as_str())),
        column(all, |(event, _)| event.data.reference().map(|reference| reference.as_str())),
        column(all, |(event, _)| event.time(now).unwrap_or(now)),
        state,
        detail,
        reach.map(Json),
    );
    tx.run(sql, args).await?;
    evidence::record(tx, Fact::Request, &column(&ids, Uuid::to_string)).await?;
    Ok(ids)
}

pub async fn find(tx: &mut Tx, id: Uuid) -> Result<Request> {
    let sql = "SELECT * FROM lapse.requests WHERE id = $1";
    tx.row(sql, (id,)).await
}

/// What the requests that have work ahead of them reach.
pub async fn unfinished(tx: &mut Tx) -> Result<Vec<Json<Reach>>> {
    let sql = "SELECT reach FROM lapse.requests WHERE state IN ('open', 'unconfirmed', 'deferred')";
    tx.values(sql, ()).await
}

/// Lets a stale request go on. False unless it was waiting for that.
pub async fn confirm(tx: &mut Tx, id: Uuid) -> Result<bool> {
    let sql = "UPDATE lapse.requests SET state = 'open', detail = NULL, confirmed_at = lapse.now() WHERE id = $1 AND state = 'unconfirmed'";
    if tx.count(sql, (id,)).await? == 0 {
        return Ok(false);
    }
    wake(tx, Wake::Confirmed(id)).await?;
    evidence::record(tx, Fact::Request, &[id.to_string()]).await.map(|()| true)
}

/// What protects the objects and orphan candidates that a request has left, as `lapse.holds_on` names it.
pub async fn holds_on_remains(tx: &mut Tx, id: Uuid) -> Result<Vec<Option<String>>> {
    let sql = "SELECT DISTINCT name FROM (SELECT lineage, age FROM lapse.objects WHERE run_id = $1
             UNION ALL SELECT lineage, age FROM lapse.loose_ends WHERE run_id = $1) remains, lapse.holds_on(lineage, age)";
    tx.values(sql, (id,)).await
}

impl Request {
    /// Whether it has yet to get past the brake for good.
    pub fn is_before_brake(&self) -> bool {
        self.brake.is_some()
    }

    pub fn is_cancelled(&self) -> bool {
        self.state == "cancelled"
    }

    pub async fn await_confirmation(&self, tx: &mut Tx, reason: &str) -> Result<()> {
        let sql = "UPDATE lapse.requests SET state = 'unconfirmed', detail = $2 WHERE id = $1";
        tx.run(sql, (self.id, reason)).await?;
        wait(tx, self.id, Wait::Confirmation, Until::Woken).await
    }

    /// Publishes `erasure.deferred` the first time.
    pub async fn defer(&self, tx: &mut Tx) -> Result<()> {
        let sql = "UPDATE lapse.requests SET state = 'deferred', ended_access = true WHERE id = $1";
        tx.run(sql, (self.id,)).await?;
        wait(tx, self.id, Wait::Hold, Until::Woken).await?;
        if !self.ended_access {
            outbox::publish(
                tx,
                ErasureDeferred { subject: self.subject.0.clone(), request: Some(self.origin()) },
            );
        }
        Ok(())
    }

    pub async fn complete(&self, tx: &mut Tx, policy_version: i32, kept: i64) -> Result<()> {
        let sql = "UPDATE lapse.requests SET state = 'completed', finished_at = lapse.now() WHERE id = $1";
        tx.run(sql, (self.id,)).await?;
        let (total, datasets) = history::counts(tx, self.id).await?;
        let (subject, request) = (self.subject.0.clone(), self.origin());
        outbox::publish(
            tx,
            DataDeleted { subject, request, policy_version, total, datasets, kept },
        );
        Ok(())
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
