//! A ledger in which nothing can commit.

use std::sync::Arc;

use super::error::Result;
use super::savepoints::{SharedSession, between};
use super::transaction::{Ledger, Limits, Patience, READ_COMMITTED};

/// At a commit, PostgreSQL runs a held cursor's query to its end, and this one fails.
const PREVENT_COMMIT: &str = "DECLARE lapse_never_commits CURSOR WITH HOLD FOR SELECT 1 / zero FROM generate_series(0, 0) zero";

/// One transaction that nothing commits, and that the server would refuse to commit.
pub struct Sandbox {
    ledger: Ledger,
    session: SharedSession,
}

impl Sandbox {
    /// `limits` are for each statement.
    pub async fn begin(ledger: &Ledger, limits: Limits) -> Result<Self> {
        let session = Arc::new(ledger.session(READ_COMMITTED, Patience::Long).await?.into());
        let limits = limits.settings();
        let sql = format!(
            "{PREVENT_COMMIT}; SET LOCAL idle_in_transaction_session_timeout = 0; {limits}"
        );
        between(&session, &sql).await?;
        let mut ledger = ledger.clone();
        ledger.sandbox = Some(session.clone());
        Ok(Self { ledger, session })
    }

    /// Its transactions are savepoints of the sandbox's, so only one can be open at a time.
    pub fn ledger(&self) -> &Ledger {
        &self.ledger
    }

    /// Afterwards the sandbox is as it was before, whatever the work has committed in it.
    pub async fn undoing<T>(&self, work: impl Future<Output = T>) -> Result<T> {
        between(&self.session, "SAVEPOINT undone").await?;
        let outcome = work.await;
        between(&self.session, "ROLLBACK TO undone; RELEASE undone").await.map(|_| outcome)
    }
}
