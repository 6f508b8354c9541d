//! Why a turn ends before its run does.

use std::time::Duration;

use lapse_ledger::Fault;
use lapse_rulebook::Error;

#[derive(Debug)]
pub(crate) enum Halt {
    Wait(Waiting),
    /// Another worker has taken the run.
    Superseded,
    /// The subject's deletion was cancelled.
    Withdrawn,
    /// The run has recorded its own ending.
    Concluded,
    Failed(Error),
}

impl<E: Into<Error>> From<E> for Halt {
    fn from(error: E) -> Self {
        Self::Failed(error.into())
    }
}

impl Halt {
    pub(crate) fn fault(&self) -> Option<Fault> {
        match self {
            Self::Failed(Error::Database(error)) => Some(error.fault),
            _ => None,
        }
    }

    /// Whether it met a lock or a time-out, which other rows may not.
    pub(crate) fn gives_way(&self) -> bool {
        matches!(self.fault(), Some(Fault::Timeout | Fault::Contention))
    }

    /// If some rows are the cause, so that others may fare better: that cause, in words.
    pub(crate) fn refusal(&self, table: Option<String>) -> Option<String> {
        let error = match self {
            Self::Failed(Error::Database(error)) if !error.is_about_rows() => return None,
            Self::Failed(error @ (Error::Database(_) | Error::RowsStay(_))) => error,
            _ => return None,
        };
        Some(table.map_or(error.to_string(), |table| format!("in {table}, {error}")))
    }
}

/// Why a run is parked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Waiting {
    /// This delivery has had its time, the worker is stopping, or the policy has changed.
    NextTurn,
    HoldsWorker,
    Blocker,
    Pause,
    Lock,
    Redis,
    Replica,
}

impl Waiting {
    pub fn cause(self) -> &'static str {
        match self {
            Self::NextTurn => "its next turn",
            Self::HoldsWorker => "the holds worker, which is down or behind",
            Self::Blocker => "a dead letter of the holds queue: see `lapse blocker list`",
            Self::Pause => "`lapse resume`",
            Self::Lock => "a lock that the application holds",
            Self::Replica => "a replica that is behind, or whose lag Lapse may not see",
            Self::Redis => "Redis: see the worker's log",
        }
    }

    pub(crate) fn delay(self) -> Duration {
        Duration::from_secs(if self == Self::NextTurn { 0 } else { 2 })
    }
}
