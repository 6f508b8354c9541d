//! Keeps a frozen worker from holding up the others, and notices that the database has restarted.

use std::time::Duration;

use lapse_ledger::{Ledger, Patience, fence, journal, watched};
use tokio_util::sync::CancellationToken;

const LOOK_EVERY: Duration = Duration::from_secs(5);

/// `ledger` has to be urgent, since all other work may be waiting for the frozen worker.
pub(crate) async fn run(ledger: Ledger, stop: CancellationToken) {
    let look = async || {
        tokio::time::sleep(LOOK_EVERY).await;
        let mut tx = ledger.begin(Patience::Short).await?;
        let sessions = fence::evict_frozen(&mut tx).await?;
        journal::ask_for_check(&mut tx).await?;
        tx.commit().await.map(|()| sessions)
    };
    while let Some(outcome) = stop.run_until_cancelled(watched(look())).await {
        if let Ok(sessions @ 1..) = outcome {
            tracing::warn!(sessions, "ended a frozen worker's sessions");
        }
    }
}
