//! The roles, and what those of one process share.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use lapse_broker::{Broker, Publisher, Retries, trace};
use lapse_eraser::Pace;
use lapse_events::Worker;
use lapse_ledger::Ledger;
use tokio_util::sync::CancellationToken;

use crate::{WrongCall, settings};

/// A worker or the scheduler. [`crate::roles`] has them all.
pub struct Role {
    /// The scheduler consumes none.
    pub(crate) queue: Option<Worker>,
    /// What it adds to the default of `LAPSE_CONNECTIONS`. Two of each role have 30 in all.
    pub(crate) connections: u32,
    /// Reads the role's own settings. Its work starts once the servers are there, and ends after `stop`.
    pub(crate) prepare: fn(&Process) -> Result<BoxFuture<'static, ()>, WrongCall>,
}

impl Role {
    pub fn name(&self) -> &'static str {
        self.queue.map_or("scheduler", Worker::as_str)
    }

    pub(crate) fn program(&self) -> String {
        format!("lapse-{}", self.name())
    }
}

#[derive(Clone)]
pub(crate) struct Process {
    pub(crate) ledger: Ledger,
    pub(crate) broker: Broker,
    pub(crate) publisher: Arc<Publisher>,
    /// The queues that it consumes.
    pub(crate) workers: Vec<Worker>,
    pub(crate) prefetch: u16,
    pub(crate) retries: Retries,
    pub(crate) pace: Pace,
    pub(crate) stop: CancellationToken,
}

impl Process {
    /// Makes no connection yet.
    pub(crate) fn from_settings(roles: &[&Role]) -> Result<Self, WrongCall> {
        let database = settings::database()?;
        let broker = settings::broker()?;
        let pace = settings::pace()?;
        let workers = Vec::from_iter(roles.iter().filter_map(|role| role.queue));
        let mut connections = roles.iter().map(|role| role.connections).sum();
        if workers.contains(&Worker::Timers) {
            // Only two thirds of the connections are for ordinary work.
            connections += (pace.lanes.saturating_sub(Pace::FULL.lanes) * 3).div_ceil(2) as u32;
        }
        Ok(Self {
            ledger: Ledger::new(database, settings::connections(connections)?, trace::current),
            publisher: Arc::new(Publisher::new(broker.clone())),
            broker,
            workers,
            prefetch: settings::prefetch()?,
            retries: settings::retries()?,
            pace,
            stop: CancellationToken::new(),
        })
    }

    pub(crate) fn prepare(
        &self,
        roles: &[&Role],
    ) -> Result<Vec<BoxFuture<'static, ()>>, WrongCall> {
        roles.iter().map(|role| (role.prepare)(self)).collect()
    }
}
