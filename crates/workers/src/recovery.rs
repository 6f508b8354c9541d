//! Brings back the events of the holds queue that a database has lost by going back in time.

use lapse_broker::{Destination, Journal, Outbound, Replay};
use lapse_events::Worker;
use lapse_ledger::outbox::Command;
use lapse_ledger::{Ledger, Patience, journal};
use uuid::Uuid;

use crate::failure::Outcome;

/// Sends the lost events again, and behind them the command that lets deletion go on.
pub(crate) async fn begin(
    journal: &Journal,
    ledger: &Ledger,
    id: Uuid,
    incarnation: Uuid,
) -> Outcome {
    let pass = Uuid::now_v7().to_string();
    let mut replay = journal.replay(pass.clone()).await?;
    let outcome = send_lost(&mut replay, ledger, &id.to_string()).await;
    replay.close().await;
    if let events @ 1.. = outcome? {
        tracing::warn!(
            events,
            "the database has gone back in time, so lost events are applied again"
        );
    }
    let (names, to) = (&journal.broker.names, Destination::Worker(Worker::Holds));
    let end = serde_json::json!(Command::EndRecovery { incarnation }).to_string();
    Ok(journal.publisher.publish(&[Outbound::new(names, to, &pass, end, None)]).await?)
}

async fn send_lost(replay: &mut Replay<'_>, ledger: &Ledger, id: &str) -> Outcome<usize> {
    let mut count = 0;
    loop {
        let page = replay.next_page().await?;
        if page.is_empty() {
            return Ok(count);
        }
        let (mut tx, mut lost, mut others) =
            (ledger.begin(Patience::Long).await?, Vec::new(), Vec::new());
        for entry in page {
            let is_lost = entry.ledger() == Some(id)
                && !journal::has(&mut tx, entry.message(), entry.is_dead()).await?;
            if is_lost { &mut lost } else { &mut others }.push(entry);
        }
        tx.commit().await?;
        replay.settle(&lost, &others).await?;
        count += lost.len();
    }
}
