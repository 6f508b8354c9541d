//! What a process does in the ledger beside its deliveries. None of it waits for the broker.

use std::sync::Arc;
use std::time::Duration;

use lapse_broker::InHand;
use lapse_events::Worker;
use lapse_ledger::{Ledger, Patience, evidence, health, watched};
use tokio_util::sync::CancellationToken;
use uuid::Uuid;

const CHAIN_EVERY: Duration = Duration::from_secs(1);
/// The last report only saves other replicas from counting on this one.
const LEAVE_WITHIN: Duration = Duration::from_secs(1);

/// Links new evidence into the chain.
pub(crate) async fn chain_evidence(ledger: &Ledger, stop: &CancellationToken) {
    let seal = async || {
        let mut has_more = true;
        while has_more && evidence::has_unchained(ledger).await? {
            let mut tx = ledger.begin(Patience::Long).await?;
            has_more = evidence::seal(&mut tx).await?;
            tx.commit().await?;
        }
        lapse_ledger::Result::Ok(())
    };
    while stop.run_until_cancelled(tokio::time::sleep(CHAIN_EVERY)).await.is_some() {
        if let Some(Err(error)) = stop.run_until_cancelled(watched(seal())).await {
            tracing::warn!(%error, "can't chain the evidence yet");
        }
    }
}

/// Tells `lapse status` that a consumer is alive, and how long it has had its oldest message.
pub(crate) struct Heartbeat {
    pub(crate) id: Uuid,
    pub(crate) worker: Worker,
    pub(crate) ledger: Ledger,
    pub(crate) in_hand: Arc<InHand>,
}

impl Heartbeat {
    pub(crate) async fn keep_up(&self, stop: &CancellationToken) {
        let again = async {
            loop {
                tokio::time::sleep(health::REPORT_EVERY).await;
                self.beat(lapse_broker::consuming() > 0).await;
            }
        };
        stop.run_until_cancelled(again).await;
        let _ = tokio::time::timeout(LEAVE_WITHIN, self.beat(false)).await;
    }

    pub(crate) async fn beat(&self, takes_work: bool) {
        let report = async {
            let mut tx = self.ledger.begin(Patience::Short).await?;
            health::report(
                &mut tx,
                self.id,
                self.worker.as_str(),
                takes_work,
                self.in_hand.oldest(),
            )
            .await?;
            tx.commit_lazily().await?;
            tx.commit().await
        };
        if let Err(error) = watched(report).await {
            tracing::warn!(%error, "can't report to the ledger yet");
        }
    }
}
