//! Why a turn ends before its run does.

use lapse_ledger::Fault;
use lapse_ledger::runs::Wait;
use lapse_rulebook::Error;

#[derive(Debug)]
pub(crate) enum Halt {
    Wait(Wait),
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

    /// Other rows may not meet the same.
    pub(crate) fn is_lock_or_timeout(&self) -> bool {
        matches!(self.fault(), Some(Fault::Timeout | Fault::Contention))
    }

    /// Any other work would meet the same.
    pub(crate) fn is_outage(&self) -> bool {
        matches!(self.fault(), Some(Fault::Outage | Fault::Rejected))
    }

    pub(crate) fn is_lock(&self) -> bool {
        self.fault() == Some(Fault::Contention)
    }

    /// Whether a batch of other rows may succeed.
    pub(crate) fn is_about_rows(&self) -> bool {
        match self {
            Self::Failed(Error::Database(error)) => error.is_about_rows(),
            other => matches!(other, Self::Failed(Error::RowsStay(_) | Error::Harm(_))),
        }
    }

    /// The cause in words, if it lies in some rows and is no lock, which would end by itself.
    pub(crate) fn refusal(&self, table: Option<String>) -> Option<String> {
        let (Self::Failed(error), true) = (self, self.is_about_rows() && !self.is_lock()) else {
            return None;
        };
        Some(table.map_or(error.to_string(), |table| format!("in {table}, {error}")))
    }
}
