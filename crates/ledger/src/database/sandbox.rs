//! A transaction that can't commit.

use super::error::Result;
use super::transaction::{Ledger, Limits, Patience, Tx};

/// At a commit, PostgreSQL runs a held cursor's query to its end, and this one fails.
const SPOILER: &str = "DECLARE lapse_never_commits CURSOR WITH HOLD FOR SELECT 1 / zero FROM generate_series(0, 0) zero";

/// It only lends its transaction, while committing takes one whole. The server would refuse too.
pub struct Sandbox(Tx);

impl Sandbox {
    pub async fn begin(ledger: &Ledger, limits: Limits) -> Result<Self> {
        let mut tx = ledger.begin(Patience::Long).await?;
        let sql = format!(
            "{SPOILER}; SET LOCAL idle_in_transaction_session_timeout = 0; {}",
            limits.settings()
        );
        sqlx::raw_sql(sqlx::AssertSqlSafe(sql)).execute(&mut *tx).await?;
        Ok(Self(tx))
    }

    pub fn tx(&mut self) -> &mut Tx {
        &mut self.0
    }
}
