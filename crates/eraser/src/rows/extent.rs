//! How large a table is at this moment.

use std::time::Duration;

use lapse_ledger::{Patience, Tx};
use lapse_planner::Plan;
use lapse_planner::model::DatasetId;
use lapse_rulebook::Scan;
use sqlx::postgres::types::Oid;

use crate::turn::{Halt, Turn};

/// A query that takes longer would time out on a wider range.
pub(super) const QUICK: Duration = Duration::from_secs(1);

/// The size of a table, with its partitions side by side.
#[derive(Clone, Copy, sqlx::FromRow)]
pub(super) struct Extent {
    pub(super) longest: i64,
    pub(super) all_pages: i64,
    /// On one page of each partition. Unknown until the table has been analyzed.
    pub(super) rows_per_page: Option<f64>,
}

impl Extent {
    pub(super) async fn of(tx: &mut Tx, plan: &Plan<'_>, dataset: DatasetId) -> Result<Self, Halt> {
        let query = sqlx::query_as(
            "SELECT coalesce(max(pages), 0) AS longest, coalesce(sum(pages), 0)::bigint AS all_pages,
                    sum(reltuples::float8 / nullif(relpages, 0)) FILTER (WHERE reltuples > 0) AS rows_per_page
             FROM pg_class, LATERAL (SELECT pg_relation_size(oid) / current_setting('block_size')::bigint) size (pages)
             WHERE oid = ANY($1) AND relkind = 'r'",
        );
        let tables =
            Vec::from_iter(plan.model[dataset].table.with_partitions().into_iter().map(Oid));
        Ok(query.bind(tables).fetch_one(&mut **tx).await?)
    }
}

/// For a scan whose query has failed. `None` if its range is down to one row.
pub(super) async fn narrow(
    turn: &Turn<'_>,
    plan: &Plan<'_>,
    dataset: DatasetId,
    scan: Scan,
) -> Result<Option<Scan>, Halt> {
    let mut tx = turn.ledger.begin(Patience::Short).await?;
    let pages = Extent::of(&mut tx, plan, dataset).await?.longest;
    Ok(tx.commit().await.map(|()| scan.narrowed(pages as u32))?)
}
