//! The commands that Lapse sends to itself. Each worker takes one kind.

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use lapse_broker::Received;
use lapse_eraser::Eraser;
use lapse_ledger::outbox::Command;
use lapse_ledger::{Ledger, Patience, barrier};

use crate::failure::Outcome;
use crate::mail::Mailer;
use crate::rulebook_cache::RulebookCache;

#[derive(Clone, Copy)]
pub(crate) struct Delivery<'a> {
    pub(crate) received: &'a Received,
    pub(crate) ledger: &'a Ledger,
    pub(crate) rulebooks: &'a RulebookCache,
}

pub(crate) trait Commands: Send + Sync {
    /// `None` for a command that is another worker's.
    fn obey<'a>(
        &'a self,
        command: Command,
        delivery: Delivery<'a>,
    ) -> Option<BoxFuture<'a, Outcome>>;
}

impl Commands for Eraser {
    fn obey<'a>(
        &'a self,
        command: Command,
        delivery: Delivery<'a>,
    ) -> Option<BoxFuture<'a, Outcome>> {
        let Command::ContinueRun { run } = command else { return None };
        Some(async move { Ok(self.work_on(run, || delivery.received.is_lost()).await?) }.boxed())
    }
}

/// The holds worker's end of the barrier.
pub(crate) struct Markers;

impl Commands for Markers {
    fn obey<'a>(
        &'a self,
        command: Command,
        delivery: Delivery<'a>,
    ) -> Option<BoxFuture<'a, Outcome>> {
        let Command::PassMarker { marker } = command else { return None };
        let pass = async move {
            if delivery.received.is_in_order() {
                let mut tx = delivery.ledger.begin(Patience::Long).await?;
                barrier::pass(&mut tx, marker).await?;
                tx.commit().await?;
            }
            Ok(())
        };
        Some(pass.boxed())
    }
}

impl Commands for Option<Mailer> {
    fn obey<'a>(
        &'a self,
        command: Command,
        delivery: Delivery<'a>,
    ) -> Option<BoxFuture<'a, Outcome>> {
        let Command::SendMail { notice } = command else { return None };
        let send = async move {
            let Some(mailer) = self else {
                tracing::info!(%notice, "no mail, since SMTP_URL is not set");
                return Ok(());
            };
            let mut tx = delivery.ledger.begin(Patience::Long).await?;
            let rulebook = delivery.rulebooks.get(&mut tx).await?;
            tx.commit().await?;
            mailer.send(delivery.ledger, &rulebook, notice).await
        };
        Some(send.boxed())
    }
}
