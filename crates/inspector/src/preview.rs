//! Counts the rows that a new policy would put at risk.

use lapse_ledger::{DbError, Fault, Ledger, Patience};
use lapse_planner::inspection::Exposure;
use lapse_rulebook::{Error, Rulebook};
use sqlx::AssertSqlSafe;

/// Each exposure that has rows, with their number unless counting them timed out.
pub async fn exposures(
    ledger: &Ledger,
    new: &Rulebook,
    old: Option<&Rulebook>,
) -> Result<Vec<(Exposure, Option<i64>)>, Error> {
    let mut tx = ledger.begin(Patience::Long).await?;
    let (now, holds) = (tx.now().await?, new.holds(&mut tx).await?);
    // A policy that no longer fits the database deletes nothing, so all that is due is newly so.
    let earlier = match old.and_then(|old| Some((old, old.model().ok()?))) {
        Some((old, model)) => old.holds(&mut tx).await.ok().map(|holds| (model, holds)),
        None => None,
    };
    tx.commit().await?;

    let mut counted = Vec::new();
    let earlier = earlier.as_ref().map(|(model, holds)| (*model, holds));
    for exposure in new.model()?.exposures(&holds, earlier) {
        let mut tx = ledger.begin(Patience::Long).await?;
        let count = sqlx::query_scalar(AssertSqlSafe(exposure.sql.as_str())).bind(now.naive_utc());
        match count.fetch_one(&mut *tx).await.map_err(DbError::from) {
            Ok(0) => {}
            Ok(rows) => counted.push((exposure, Some(rows))),
            Err(error) if error.fault == Fault::Timeout => counted.push((exposure, None)),
            Err(error) => return Err(error.into()),
        }
    }
    Ok(counted)
}
