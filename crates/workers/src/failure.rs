use lapse_broker::Failure;
use lapse_events::Unreadable;
use lapse_ledger::{DbError, Fault};
use lapse_policy::Refusal;

/// Returns early, like `give_up!(refused, "there is no {kind}")`.
macro_rules! give_up {
    ($how:ident, $($reason:tt)*) => { return Err(NotApplied::$how(format!($($reason)*))) };
}
pub(crate) use give_up;

pub(crate) type Outcome<T = ()> = Result<T, NotApplied>;

/// Why a handler didn't apply its event.
#[derive(Debug, thiserror::Error)]
pub(crate) enum NotApplied {
    /// The transaction commits, with whatever the handler has written.
    #[error(transparent)]
    Refused(#[from] Refusal),
    #[error(transparent)]
    Unreadable(#[from] Unreadable),
    #[error(transparent)]
    Failed(#[from] lapse_rulebook::Error),
    /// The event is in the ledger, and gets its answer later.
    #[error("it is put off")]
    PutOff,
    /// Another server says to try later.
    #[error("{0}")]
    Postponed(String),
    /// Another server is away.
    #[error("{0}")]
    Away(String),
}

impl From<DbError> for NotApplied {
    fn from(error: DbError) -> Self {
        Self::Failed(error.into())
    }
}

impl From<lapse_broker::Error> for NotApplied {
    fn from(error: lapse_broker::Error) -> Self {
        Self::Away(error.to_string())
    }
}

impl NotApplied {
    pub(crate) fn refused(reason: impl Into<String>) -> Self {
        Self::Refused(Refusal(reason.into()))
    }

    pub(crate) fn unreadable(reason: impl Into<String>) -> Self {
        Self::Unreadable(Unreadable::new(reason))
    }
}

impl From<NotApplied> for Failure {
    fn from(error: NotApplied) -> Self {
        let reason = error.to_string();
        match error {
            NotApplied::Refused(_) | NotApplied::Unreadable(_) => Self::Unreadable(reason),
            // Rejected credentials fail every message alike, just as an outage does.
            NotApplied::Failed(lapse_rulebook::Error::Database(DbError {
                fault: Fault::Outage | Fault::Rejected,
                ..
            })) => Self::Outage(reason),
            NotApplied::Failed(lapse_rulebook::Error::Database(error)) if error.is_unstorable() => {
                Self::Unreadable(reason)
            }
            // A newer release has stored the policy, and its workers will take the message.
            NotApplied::Away(_) | NotApplied::Failed(lapse_rulebook::Error::NoPolicy) => {
                Self::Outage(reason)
            }
            NotApplied::Failed(_) | NotApplied::Postponed(_) | NotApplied::PutOff => {
                Self::Transient(reason)
            }
        }
    }
}
