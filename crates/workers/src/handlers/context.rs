//! What every handler is given.

use chrono::{DateTime, Utc};
use lapse_events::Event;
use lapse_ledger::Tx;
use lapse_rulebook::Rulebook;

pub(crate) struct Context<'a> {
    pub(crate) tx: &'a mut Tx,
    pub(crate) rulebook: &'a Rulebook,
    /// How many credentials of one kind the handler may revoke in this transaction.
    pub(crate) most_rows: usize,
    pub(crate) event: &'a Event,
    /// When the event says that it happened.
    pub(crate) time: DateTime<Utc>,
    pub(crate) now: DateTime<Utc>,
}
