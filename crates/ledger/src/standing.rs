//! What every batch has to know, in two round trips. Neither query has a parameter, so PostgreSQL keeps their plans.

use crate::database::{Result, Tx, query};
use crate::intake::blockers;
use crate::protection::{holds, overrides, policies, settings};

/// Whether anything may be deleted, and under which policy. It stays true only under the fence.
#[derive(Debug, sqlx::FromRow)]
#[non_exhaustive]
pub struct Standing {
    pub policy_version: Option<i32>,
    pub is_paused: bool,
    /// By a blocker that stops everything.
    pub is_blocked: bool,
}

pub async fn read(tx: &mut Tx) -> Result<Standing> {
    let query = query!(
        query_as,
        "SELECT ({}) AS policy_version, EXISTS (TABLE lapse.pause) AS is_paused, ({}) AS is_blocked",
        policies::VERSION,
        blockers::STOP_EVERYTHING
    );
    Ok(query.fetch_one(&mut **tx).await?)
}

/// The kinds of hold, order and setting that the ledger has, whatever their ids.
#[derive(Debug)]
#[non_exhaustive]
pub struct Shapes {
    /// As [`holds::shapes`] gives them.
    pub holds: Vec<(String, Option<String>)>,
    /// As [`overrides::shapes`] does.
    pub orders: Vec<(bool, String, Option<String>)>,
    /// As [`settings::chosen`] does, for every setting.
    pub settings: Vec<(String, i64)>,
}

pub async fn shapes(tx: &mut Tx) -> Result<Shapes> {
    let [holds, orders, settings] = [holds::SHAPES, overrides::SHAPES, settings::CHOSEN]
        .map(|rows| format!("ARRAY(SELECT found FROM ({rows}) found)"));
    let query = query!(query_as, "SELECT {holds}, {orders}, {settings}");
    let (holds, orders, settings) = query.fetch_one(&mut **tx).await?;
    Ok(Shapes { holds, orders, settings })
}
