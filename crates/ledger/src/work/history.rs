//! What runs did.

use std::collections::BTreeMap;

use chrono::{DateTime, Utc};
use lapse_events::outgoing::Counts;
use serde::Serialize;
use uuid::Uuid;

use crate::database::{Result, Tx};

#[derive(Debug, Serialize, sqlx::FromRow)]
pub struct Listed {
    #[sqlx(rename = "id")]
    pub run_id: Uuid,
    pub job: String,
    pub state: String,
    pub detail: Option<String>,
    pub started_at: DateTime<Utc>,
    pub finished_at: Option<DateTime<Utc>>,
    pub policy_version: Option<i32>,
    #[sqlx(skip)]
    #[serde(flatten)]
    pub total: Counts,
    #[sqlx(skip)]
    pub datasets: BTreeMap<String, Counts>,
}

/// The runs of one job, or of all; or just the one that has this id. Newest first.
pub async fn history(
    tx: &mut Tx,
    job: Option<&str>,
    id: Option<Uuid>,
    limit: i64,
) -> Result<Vec<Listed>> {
    let sql =
        "SELECT id, work->>'job' AS job, state, detail, started_at, finished_at, policy_version
         FROM lapse.runs
         WHERE work->>'job' IS NOT NULL AND ($1::text IS NULL OR work->>'job' = $1)
           AND ($2::uuid IS NULL OR id = $2)
         ORDER BY id DESC LIMIT $3";
    let mut runs: Vec<Listed> = tx.rows(sql, (job, id, limit)).await?;
    for run in &mut runs {
        (run.total, run.datasets) = counts(tx, run.run_id).await?;
    }
    Ok(runs)
}

/// In all, and for each dataset.
pub async fn counts(tx: &mut Tx, run: Uuid) -> Result<(Counts, BTreeMap<String, Counts>)> {
    let sql =
        "SELECT dataset, deleted, anonymized, detached FROM lapse.run_counts WHERE run_id = $1";
    let (mut total, mut datasets) = (Counts::default(), BTreeMap::new());
    for row in tx.rows(sql, (run,)).await? {
        let (dataset, deleted, anonymized, detached): (String, i64, i64, i64) = row;
        let counts = Counts { deleted, anonymized, detached };
        total += counts;
        datasets.insert(dataset, counts);
    }
    Ok((total, datasets))
}

pub async fn count(tx: &mut Tx, run: Uuid, dataset: &str, counts: Counts) -> Result<()> {
    let sql = "INSERT INTO lapse.run_counts AS known VALUES ($1, $2, $3, $4, $5)
         ON CONFLICT (run_id, dataset) DO UPDATE
         SET deleted = known.deleted + $3, anonymized = known.anonymized + $4,
             detached = known.detached + $5";
    tx.run(sql, (run, dataset, counts.deleted, counts.anonymized, counts.detached)).await
}
