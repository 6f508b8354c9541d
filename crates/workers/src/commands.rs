//! The commands that Lapse sends to itself. Each worker takes its own kinds.

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use lapse_broker::{Journal, Received};
use lapse_eraser::Eraser;
use lapse_ledger::outbox::Command;
use lapse_ledger::{Ledger, Patience, barrier, journal, notices};
use lapse_rulebook::Rulebook;

use crate::failure::{NotApplied, Outcome};
use crate::mail::{self, Mailing};
use crate::recovery;
use crate::rulebook_cache::RulebookCache;

#[derive(Clone, Copy)]
pub(crate) struct Delivery<'a> {
    pub(crate) received: &'a Received,
    pub(crate) ledger: &'a Ledger,
    pub(crate) rulebooks: &'a RulebookCache,
    /// Set if the catalog was read for this very delivery.
    pub(crate) fresh: Option<&'a Rulebook>,
}

pub(crate) trait Commands: Send + Sync {
    /// `None` for a command that is another worker's.
    fn obey<'a>(
        &'a self,
        command: Command,
        delivery: Delivery<'a>,
    ) -> Option<BoxFuture<'a, Outcome>>;
}

impl<One: Commands, Other: Commands> Commands for (One, Other) {
    fn obey<'a>(
        &'a self,
        command: Command,
        delivery: Delivery<'a>,
    ) -> Option<BoxFuture<'a, Outcome>> {
        self.0.obey(command, delivery).or_else(|| self.1.obey(command, delivery))
    }
}

impl Commands for Eraser {
    fn obey<'a>(
        &'a self,
        command: Command,
        delivery: Delivery<'a>,
    ) -> Option<BoxFuture<'a, Outcome>> {
        let Command::ContinueRun { run } = command else { return None };
        let work = self.work_on(run, delivery.fresh, || delivery.received.is_lost());
        Some(async move { Ok(work.await?) }.boxed())
    }
}

/// The holds worker's end of the barrier. A marker also has it check the journal, if that is due.
pub(crate) struct Markers(pub(crate) Journal);

impl Commands for Markers {
    fn obey<'a>(
        &'a self,
        command: Command,
        delivery: Delivery<'a>,
    ) -> Option<BoxFuture<'a, Outcome>> {
        let (Command::PassMarker { .. } | Command::EndRecovery { .. }) = command else {
            return None;
        };
        let pass = async move {
            if !delivery.received.is_in_order() {
                return Ok(());
            }
            let mut tx = delivery.ledger.begin(Patience::Long).await?;
            if let Command::EndRecovery { incarnation } = command {
                journal::mark_checked(&mut tx, incarnation).await?;
            } else if let Command::PassMarker { marker } = command {
                barrier::pass(&mut tx, marker).await?;
            }
            let state = journal::state(&mut tx).await?;
            tx.commit().await?;
            let Some(incarnation) = state.unchecked else { return Ok(()) };
            recovery::begin(&self.0, delivery.ledger, state.ledger, incarnation).await
        };
        Some(pass.boxed())
    }
}

impl Commands for Mailing {
    fn obey<'a>(
        &'a self,
        command: Command,
        delivery: Delivery<'a>,
    ) -> Option<BoxFuture<'a, Outcome>> {
        let Command::SendMail { notice } = command else { return None };
        let send = async move {
            if let Self::Off = self {
                return Ok(());
            }
            let mut tx = delivery.ledger.begin(Patience::Long).await?;
            let rulebook = delivery.rulebooks.get(&mut tx).await?;
            tx.commit().await?;
            match self {
                Self::By(mailer) => mailer.send(delivery.ledger, &rulebook, notice).await,
                _ if rulebook.policy.mail.is_none() => Ok(()),
                _ => Err(NotApplied::Away(mail::UNSET.to_owned())),
            }
        };
        let send_and_forget = async move {
            let outcome = send.await;
            // No retry follows these.
            if matches!(outcome, Ok(()) | Err(NotApplied::Unreadable(_))) {
                let mut tx = delivery.ledger.begin(Patience::Long).await?;
                notices::forget_address(&mut tx, notice).await?;
                tx.commit().await?;
            }
            outcome
        };
        Some(send_and_forget.boxed())
    }
}
