//! Lets the urgent erasures of accounts that wait for a worker share one run, which asks each table once for them all.

use uuid::Uuid;

use crate::database::{Result, Tx, sql};

/// The first two tests are those of an index.
const HAS_YET_TO_START: &str = r#"state <> 'completed' AND work->>'job' IS NULL AND state = 'waiting' AND turn = 0
    AND work @> '{"work": "erase", "subject": {"kind": "account"}}'"#;
/// With the run's own subject, this makes as many as a job erases together.
const MOST_JOINED: i64 = 999;

pub async fn may_be_shared(tx: &mut Tx, run: Uuid) -> Result<bool> {
    let sql = sql!("SELECT EXISTS (SELECT FROM lapse.runs WHERE id = $1 AND {HAS_YET_TO_START})");
    tx.value(sql, (run,)).await
}

/// Ends the other urgent erasures that have yet to start, and gives their subjects to this run, which the caller has
/// just taken.
pub async fn gather(tx: &mut Tx, run: Uuid) -> Result<()> {
    let sql = sql!("UPDATE lapse.runs SET state = 'completed', finished_at = lapse.now(), wake_at = NULL, joined = $1
         WHERE id = ANY(ARRAY(SELECT id FROM lapse.runs WHERE {HAS_YET_TO_START} LIMIT $2 FOR NO KEY UPDATE SKIP LOCKED))");
    tx.run(sql, (run, MOST_JOINED)).await
}

/// The ids that an urgent erasure's run is for, in order.
pub async fn subjects_of(tx: &mut Tx, run: Uuid) -> Result<Vec<String>> {
    let sql = r#"SELECT DISTINCT (work->'subject'->>'id') COLLATE "C" FROM lapse.runs WHERE id = $1 OR joined = $1 ORDER BY 1"#;
    tx.values(sql, (run,)).await
}
