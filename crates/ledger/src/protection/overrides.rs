//! Court orders that override a period. The caller takes the fence before changing one.

use chrono::{DateTime, Utc};
use lapse_events::incoming::OverrideKind;
use serde::{Deserialize, Serialize};
use sqlx::types::Json;

use super::fence;
use super::holds::Targets;
use crate::database::{Result, Tx};
use crate::evidence::{self, Fact};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Terms {
    pub kind: OverrideKind,
    /// A PostgreSQL interval.
    pub period: String,
    pub scope: Targets,
}

/// What the ledger knows of an override id. The times are those of the events.
#[derive(Debug, Default, Serialize, sqlx::FromRow)]
pub struct Order {
    pub override_id: String,
    pub terms: Option<Json<Terms>>,
    pub reference: Option<String>,
    pub ordered_at: Option<DateTime<Utc>>,
    pub withdrawn_at: Option<DateTime<Utc>>,
}

impl Order {
    /// A tie keeps the data.
    pub fn is_in_force(&self) -> bool {
        self.terms.as_ref().is_some_and(|terms| match terms.kind {
            OverrideKind::KeepAtLeast => self.ordered_at >= self.withdrawn_at,
            OverrideKind::DeleteAfter => self.ordered_at > self.withdrawn_at,
        })
    }
}

pub async fn find(tx: &mut Tx, id: &str) -> Result<Order> {
    let sql = "SELECT * FROM lapse.overrides WHERE override_id = $1";
    let unknown = || Order { override_id: id.to_owned(), ..Order::default() };
    Ok(tx.rows(sql, (id,)).await?.pop().unwrap_or_else(unknown))
}

pub async fn list(tx: &mut Tx) -> Result<Vec<Order>> {
    let sql =
        "SELECT * FROM lapse.overrides WHERE terms IS NOT NULL ORDER BY ordered_at, override_id";
    tx.rows(sql, ()).await
}

/// Stores the order, and gives it its targets if it is in force, and otherwise none.
pub async fn save(tx: &mut Tx, order: &Order) -> Result<()> {
    let sql = "WITH freed AS (DELETE FROM lapse.override_targets WHERE override_id = $1)
         INSERT INTO lapse.overrides VALUES ($1, $2, $3, $4, $5)
         ON CONFLICT (override_id) DO UPDATE
         SET terms = $2, reference = $3, ordered_at = $4, withdrawn_at = $5";
    let args =
        (&order.override_id, &order.terms, &order.reference, order.ordered_at, order.withdrawn_at);
    tx.run(sql, args).await?;

    if let Some(Json(terms)) = order.terms.as_ref().filter(|_| order.is_in_force()) {
        add_targets(tx, order, terms).await?;
    }
    evidence::record(tx, Fact::Order, &[&order.override_id]).await
}

async fn add_targets(tx: &mut Tx, order: &Order, terms: &Terms) -> Result<()> {
    let sql = "INSERT INTO lapse.override_targets SELECT $1, $2, $3::interval, $4, $5, unnest($6::text[])";
    let Targets { dataset, narrowed_to, ids } = &terms.scope;
    let args = (&order.override_id, terms.kind.as_str(), &terms.period, dataset, narrowed_to, ids);
    tx.run(sql, args).await?;
    fence::stamp(tx).await
}
