//! Which replica of the timers worker has which long run. The broker deals out messages in rotation, however busy a
//! consumer is, so a replica that has more than its share gives a run back.

use uuid::Uuid;

use crate::database::{Result, Tx, sql};

/// Those that take work. Each reports every five seconds.
const LIVE: &str = "SELECT id FROM lapse.consumers
    WHERE queue = 'timers' AND takes_work AND seen_at > clock_timestamp() - interval '12 seconds'";

pub async fn count(tx: &mut Tx) -> Result<i64> {
    tx.value(sql!("SELECT count(*) FROM ({LIVE}) live"), ()).await
}

/// How many replicas the long runs could keep busy.
pub async fn wanted(tx: &mut Tx) -> Result<i64> {
    tx.value("SELECT lapse.replicas_wanted()", ()).await
}

/// Records how many replicas a long run could keep busy. Gives whether its replica should give it back, because another
/// has at least two fewer. Only one run moves at a time, since the next may then have no need to.
pub async fn weigh(tx: &mut Tx, run: Uuid, replica: Uuid, demand: i64) -> Result<bool> {
    let sql = sql!("WITH others AS (
             SELECT replica FROM lapse.runs WHERE state <> 'completed' AND demand > 0 AND worker = 'timers' AND id <> $1
         ), verdict (moves) AS (
             SELECT NOT EXISTS (SELECT FROM others WHERE replica IS NULL) AND (SELECT count(*) FROM others WHERE replica = $2)
                 > ANY(SELECT (SELECT count(*) FROM others WHERE replica = live.id) FROM ({LIVE}) live)
         ), noted AS (
             UPDATE lapse.runs SET demand = $3, replica = CASE WHEN NOT moves THEN replica END FROM verdict
             WHERE id = $1 AND state = 'running' AND replica = $2 AND (moves OR demand <> $3))
         TABLE verdict");
    tx.value(sql, (run, replica, demand)).await
}
