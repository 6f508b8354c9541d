//! The kinds of hold, order and setting that the ledger has, whatever their ids. Statements are written for these.

use crate::database::{Result, Tx, sql};

/// Every batch asks, so this steps through the index from one shape to the next.
const HOLDS: &str = "WITH RECURSIVE starts (name) AS (
        SELECT min(dataset) FROM lapse.hold_targets
        UNION ALL SELECT (SELECT min(dataset) FROM lapse.hold_targets WHERE dataset > name)
        FROM starts WHERE name IS NOT NULL)
    SELECT name, narrowed_to FROM (SELECT name FROM starts WHERE name IS NOT NULL) starts, LATERAL (
        (SELECT narrowed_to FROM lapse.hold_targets WHERE dataset = name AND narrowed_to IS NULL ORDER BY narrowed_to LIMIT 1)
        UNION SELECT narrowed_to FROM lapse.hold_targets WHERE dataset = name AND narrowed_to >= '') shapes";

const ORDERS: &str =
    "SELECT DISTINCT kind = 'delete_after', dataset, narrowed_to FROM lapse.standing_orders";

/// This steps through an index too. Intervals sort as if each month had 30 days, and so a year 360.
const CHOICES: &str = "WITH RECURSIVE shortest AS (
        (SELECT setting, period FROM lapse.settings ORDER BY 1, 2 LIMIT 1)
        UNION ALL SELECT next.* FROM shortest, LATERAL (
            SELECT setting, period FROM lapse.settings WHERE setting > shortest.setting ORDER BY 1, 2 LIMIT 1) next)
    SELECT setting, greatest(extract(epoch FROM coalesce(period, '1000 years')) / 365.25 * 360 - 3 * 86400, 0)::bigint
    FROM shortest";

#[derive(Debug, sqlx::FromRow)]
pub struct Shapes {
    /// Each dataset where a hold or a narrowed blocker starts, with the dataset that narrows it.
    pub holds: Vec<(String, Option<String>)>,
    /// Whether an order in force is to delete, the dataset where it starts, and the one that narrows it.
    pub orders: Vec<(bool, String, Option<String>)>,
    /// Each setting that some workspace has chosen, with a number of seconds that no choice is shorter than.
    pub settings: Vec<(String, i64)>,
}

/// One round trip with no parameter, so that PostgreSQL keeps its plan.
pub async fn read(tx: &mut Tx) -> Result<Shapes> {
    let sql = sql!("SELECT ARRAY(SELECT found FROM ({HOLDS}) found) AS holds, ARRAY(SELECT found FROM ({ORDERS}) found) AS orders,
             ARRAY(SELECT found FROM ({CHOICES}) found) AS settings");
    tx.row(sql, ()).await
}
