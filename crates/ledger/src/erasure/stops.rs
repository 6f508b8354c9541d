//! Why one subject's work can't go on, while everybody else's does.

use chrono::{DateTime, Utc};
use lapse_events::SubjectKind;
use lapse_events::outgoing::ErasureStopped;
use serde::Serialize;
use uuid::Uuid;

use crate::database::{Result, Tx};
use crate::evidence::{self, Fact};
use crate::messages::outbox;
use crate::subjects::{self, SubjectId};
use crate::work::runs::{self, Work};

/// Stands for the stops among what runs wait for.
pub const WAITING_FOR: &str = "a person, for some subjects: see `lapse erasure list`";

/// The reason for [`Cause::Id`].
pub const LOST_ID: &str =
    "its id names no row since the key changed: ask again with the new id, and dismiss this";

#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum Cause<'a> {
    /// The database refuses a change to its rows.
    Rows,
    /// The same in the sweep with this name.
    Sweep(&'a str),
    /// Its id names no row since the key changed.
    Id,
    /// Some rows could be its own or its heir's.
    Heir,
    /// Asking them would erase its heir.
    Participants,
}

impl Cause<'_> {
    fn name(self) -> String {
        match self {
            Self::Rows => "rows".to_owned(),
            Self::Sweep(name) => format!("sweep {name}"),
            Self::Id => "id".to_owned(),
            Self::Heir => "heir".to_owned(),
            Self::Participants => "participants".to_owned(),
        }
    }
}

#[derive(Debug, Serialize, sqlx::FromRow)]
#[non_exhaustive]
pub struct Stop {
    pub kind: String,
    pub id: String,
    pub cause: String,
    pub reason: String,
    pub since: DateTime<Utc>,
}

/// Publishes `erasure.stopped`, unless it has with this reason. `run` is to fail when it has done the rest,
/// unless all that it does is take up old work, and this stop is old too.
pub async fn raise(
    tx: &mut Tx,
    subject: &SubjectId,
    cause: Cause<'_>,
    reason: &str,
    run: Option<Uuid>,
) -> Result<()> {
    let query = sqlx::query_scalar(
        "WITH known AS (SELECT FROM lapse.stops WHERE (kind, id, reason) = ($1, $2, $4))
         INSERT INTO lapse.stops AS old VALUES ($1, $2, $3, $4, $5)
         ON CONFLICT (kind, id, cause) DO UPDATE SET reason = $4, run_id = CASE
             WHEN EXISTS (SELECT FROM lapse.runs WHERE id = $5 AND work->>'work' = 'resume') THEN old.run_id ELSE $5 END
         RETURNING NOT EXISTS (TABLE known)",
    );
    let query = query.bind(subject.kind.as_str()).bind(&subject.id).bind(cause.name());
    if query.bind(reason).bind(run).fetch_one(&mut **tx).await? {
        let event = ErasureStopped::new(subject.kind.named(&subject.id), reason);
        outbox::announce(tx, Uuid::now_v7(), ErasureStopped::TYPE, &event);
    }
    // It watches the deadlines.
    if matches!(cause, Cause::Rows | Cause::Id) {
        runs::revive(tx, &Work::Remind).await
    } else {
        Ok(())
    }
}

pub async fn clear(tx: &mut Tx, kind: SubjectKind, ids: &[String], cause: Cause<'_>) -> Result<()> {
    let query =
        sqlx::query("DELETE FROM lapse.stops WHERE kind = $1 AND id = ANY($2) AND cause = $3");
    query.bind(kind.as_str()).bind(ids).bind(cause.name()).execute(&mut **tx).await?;
    Ok(())
}

/// Those of `ids` that are stopped for this cause.
pub async fn among(
    tx: &mut Tx,
    kind: SubjectKind,
    ids: &[String],
    cause: Cause<'_>,
) -> Result<Vec<String>> {
    let query = sqlx::query_scalar(
        "SELECT id FROM lapse.stops WHERE kind = $1 AND id = ANY($2) AND cause = $3",
    );
    Ok(query.bind(kind.as_str()).bind(ids).bind(cause.name()).fetch_all(&mut **tx).await?)
}

/// Why the run has to fail, if it has stopped some subject.
pub async fn of_run(tx: &mut Tx, run: Uuid) -> Result<Option<String>> {
    let query = sqlx::query_scalar(
        "SELECT format('%s %s is stopped', kind, id)
                || CASE count(*) OVER () WHEN 1 THEN '' ELSE format(', like %s more', count(*) OVER () - 1) END
                || ': ' || min(reason)
         FROM lapse.stops WHERE run_id = $1 GROUP BY kind, id ORDER BY kind, id LIMIT 1",
    );
    Ok(query.bind(run).fetch_optional(&mut **tx).await?)
}

/// Oldest first.
pub async fn list(tx: &mut Tx, limit: i64) -> Result<Vec<Stop>> {
    let sql = "SELECT * FROM lapse.stops ORDER BY since, kind, id LIMIT $1";
    Ok(sqlx::query_as(sql).bind(limit).fetch_all(&mut **tx).await?)
}

/// Ends the subject's stops that no retry could. An erasure whose id is lost is dropped, and never called
/// erased. False if there is no such stop.
pub async fn dismiss(tx: &mut Tx, subject: &SubjectId, reason: &str) -> Result<bool> {
    let query = sqlx::query_scalar(
        "DELETE FROM lapse.stops WHERE (kind, id) = ($1, $2) AND cause NOT IN ('rows', 'participants') RETURNING cause",
    );
    let causes: Vec<String> =
        query.bind(subject.kind.as_str()).bind(&subject.id).fetch_all(&mut **tx).await?;
    if causes.is_empty() {
        return Ok(false);
    }
    let name = format!("{}:{}", subject.kind, subject.id);
    if causes.contains(&Cause::Id.name()) {
        subjects::abandon(tx, subject).await?;
        evidence::record(tx, Fact::Cancellation, &[&subject.id]).await?;
    }
    let data = serde_json::json!({ "causes": causes, "reason": reason });
    evidence::note(tx, "stop_dismissed", &name, &data).await.map(|()| true)
}
