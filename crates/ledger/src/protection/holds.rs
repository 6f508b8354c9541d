//! Legal holds. The caller takes the fence before changing one.

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};
use sqlx::types::Json;
use uuid::Uuid;

use super::fence;
use crate::database::{Result, Tx, query};
use crate::evidence::{self, Fact};
use crate::subjects::SubjectId;

/// The rows where a hold starts.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Targets {
    pub dataset: String,
    pub narrowed_to: Option<String>,
    /// Canonical, sorted and distinct.
    pub ids: Vec<String>,
}

/// What has been heard of a hold id. The times are those of the events.
#[derive(Debug, Default, sqlx::FromRow)]
pub struct Hold {
    pub scope: Option<Json<Targets>>,
    pub notify: bool,
    pub applied_at: Option<DateTime<Utc>>,
    pub released_at: Option<DateTime<Utc>>,
}

impl Hold {
    /// A tie keeps the data.
    pub fn is_in_force(&self) -> bool {
        self.applied_at.is_some() && self.applied_at >= self.released_at
    }
}

pub struct Application<'a> {
    pub targets: &'a Targets,
    pub reason: &'a str,
    pub notify: bool,
    pub time: DateTime<Utc>,
}

pub async fn find(tx: &mut Tx, hold_id: &str) -> Result<Hold> {
    let sql = "SELECT scope, notify, applied_at, released_at FROM lapse.holds WHERE hold_id = $1";
    Ok(sqlx::query_as(sql).bind(hold_id).fetch_optional(&mut **tx).await?.unwrap_or_default())
}

pub async fn apply(tx: &mut Tx, hold_id: &str, application: Application<'_>) -> Result<Hold> {
    // A hold must not fail over its wording.
    let reason = tx.storable(application.reason).await?;
    let hold = sqlx::query_as(
        "INSERT INTO lapse.holds AS known (hold_id, scope, reason, notify, applied_at)
         VALUES ($1, $2, $3, $4, $5)
         ON CONFLICT (hold_id) DO UPDATE
         SET scope = $2, reason = coalesce(known.reason, $3), notify = $4,
             applied_at = greatest(known.applied_at, $5)
         RETURNING scope, notify, applied_at, released_at",
    )
    .bind(hold_id)
    .bind(Json(application.targets))
    .bind(reason)
    .bind(application.notify)
    .bind(application.time)
    .fetch_one(&mut **tx)
    .await?;
    settle(tx, hold_id, hold).await
}

pub async fn release(tx: &mut Tx, hold_id: &str, time: DateTime<Utc>) -> Result<Hold> {
    let query = sqlx::query_as(
        "INSERT INTO lapse.holds AS known (hold_id, released_at) VALUES ($1, $2)
         ON CONFLICT (hold_id) DO UPDATE SET released_at = greatest(known.released_at, $2)
         RETURNING scope, notify, applied_at, released_at",
    );
    let hold = query.bind(hold_id).bind(time).fetch_one(&mut **tx).await?;
    settle(tx, hold_id, hold).await
}

/// Gives the hold its targets if it is in force, and otherwise none.
async fn settle(tx: &mut Tx, hold_id: &str, hold: Hold) -> Result<Hold> {
    let sql = "DELETE FROM lapse.hold_targets WHERE hold_id = $1";
    sqlx::query(sql).bind(hold_id).execute(&mut **tx).await?;
    if let Some(targets) = hold.scope.as_ref().filter(|_| hold.is_in_force()) {
        add_targets(tx, Some(hold_id), None, targets).await?;
    }
    evidence::record(tx, Fact::Hold, &[hold_id]).await?;
    Ok(hold)
}

pub(crate) async fn add_targets(
    tx: &mut Tx,
    hold_id: Option<&str>,
    blocker_id: Option<Uuid>,
    targets: &Targets,
) -> Result<()> {
    let query = sqlx::query(
        "INSERT INTO lapse.hold_targets (hold_id, blocker_id, dataset, narrowed_to, row_id)
         SELECT $1, $2, $3, $4, unnest($5::text[])",
    );
    let query = query.bind(hold_id).bind(blocker_id).bind(&targets.dataset);
    query.bind(&targets.narrowed_to).bind(&targets.ids).execute(&mut **tx).await?;
    fence::stamp(tx).await
}

/// Every batch asks, so this steps through the index from one shape to the next.
pub(crate) const SHAPES: &str = "WITH RECURSIVE starts (name) AS (
        SELECT min(dataset) FROM lapse.hold_targets
        UNION ALL SELECT (SELECT min(dataset) FROM lapse.hold_targets WHERE dataset > name)
        FROM starts WHERE name IS NOT NULL)
    SELECT name, narrowed_to FROM (SELECT name FROM starts WHERE name IS NOT NULL) starts, LATERAL (
        (SELECT narrowed_to FROM lapse.hold_targets WHERE dataset = name AND narrowed_to IS NULL ORDER BY narrowed_to LIMIT 1)
        UNION SELECT narrowed_to FROM lapse.hold_targets WHERE dataset = name AND narrowed_to >= '') shapes";

/// Each dataset where a hold or a narrowed blocker starts, with the dataset that narrows it.
pub async fn shapes(tx: &mut Tx) -> Result<Vec<(String, Option<String>)>> {
    Ok(sqlx::query_as(SHAPES).fetch_all(&mut **tx).await?)
}

/// A hold as the commands show it.
#[derive(Debug, Serialize, sqlx::FromRow)]
pub struct Listed {
    pub hold_id: String,
    pub in_force: bool,
    pub scope: Json<Targets>,
    pub reason: Option<String>,
    pub notify: bool,
    pub applied_at: DateTime<Utc>,
    pub released_at: Option<DateTime<Utc>>,
}

/// The holds in force or, with `ended_too`, all; or just the one with this id.
pub async fn list(tx: &mut Tx, hold_id: Option<&str>, ended_too: bool) -> Result<Vec<Listed>> {
    let query = sqlx::query_as(
        "SELECT * FROM lapse.holds, LATERAL (SELECT (applied_at < released_at) IS NOT TRUE AS in_force) state
         WHERE applied_at IS NOT NULL AND hold_id = coalesce($1, hold_id) AND (in_force OR $2)
         ORDER BY applied_at, hold_id",
    );
    Ok(query.bind(hold_id).bind(ended_too).fetch_all(&mut **tx).await?)
}

/// Goes on from `remains`, which has lineages and ages. Selects what keeps them, in words.
const NAMES_OF_REMAINS: &str = "SELECT DISTINCT name FROM remains, LATERAL unnest(lineage) own, LATERAL (
        SELECT coalesce('the hold ' || hold_id, 'the blocker ' || blocker_id), narrowed_to
        FROM lapse.hold_targets WHERE lapse.name(dataset, row_id) = own
        UNION ALL SELECT format('the court order %s, for %s', override_id, period), narrowed_to
        FROM lapse.standing_orders
        WHERE lapse.name(dataset, row_id) = own AND (age + period <= lapse.now() AT TIME ZONE 'UTC') IS NOT TRUE
    ) target (name, narrowed_to)
    WHERE narrowed_to IS NULL OR lineage && ARRAY[lapse.name(narrowed_to, ''), '*'] ORDER BY 1";

/// The holds, blockers and court orders whose scopes reach a row of this lineage, in words.
pub async fn naming(tx: &mut Tx, lineage: &[String]) -> Result<Vec<String>> {
    let query = query!(
        query_scalar,
        "WITH remains (lineage, age) AS (SELECT $1::text[], NULL::timestamp) {NAMES_OF_REMAINS}"
    );
    Ok(query.bind(lineage).fetch_all(&mut **tx).await?)
}

/// The same for what an erasure has left besides rows: objects, loose ends and participants. `dataset` is the subject's own.
pub async fn keeping_remains(
    tx: &mut Tx,
    subject: &SubjectId,
    dataset: &str,
) -> Result<Vec<String>> {
    let query = query!(query_scalar,
        "WITH remains (lineage, age) AS (
             SELECT lineage, age FROM lapse.objects WHERE lineage @> ARRAY[lapse.name($3, $2)]
             UNION ALL SELECT lineage, age FROM lapse.loose_ends WHERE lineage @> ARRAY[lapse.name($3, $2)]
             UNION ALL SELECT ARRAY[lapse.name($3, id), '*'] || lineage, erase_after AT TIME ZONE 'UTC'
             FROM lapse.subjects WHERE (kind, id) = ($1, $2) AND handed_over)
         {NAMES_OF_REMAINS}");
    Ok(query
        .bind(subject.kind.as_str())
        .bind(&subject.id)
        .bind(dataset)
        .fetch_all(&mut **tx)
        .await?)
}

/// And for what a request has left.
pub async fn keeping_remains_of_run(tx: &mut Tx, run: Uuid) -> Result<Vec<String>> {
    let query = query!(
        query_scalar,
        "WITH remains AS (SELECT lineage, age FROM lapse.objects WHERE run_id = $1
                          UNION ALL SELECT lineage, age FROM lapse.loose_ends WHERE run_id = $1)
         {NAMES_OF_REMAINS}"
    );
    Ok(query.bind(run).fetch_all(&mut **tx).await?)
}
