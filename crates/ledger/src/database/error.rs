use std::time::{Duration, Instant};

use parking_lot::Mutex;
use sqlx::postgres::{PgDatabaseError, PgSeverity};

pub type Result<T> = std::result::Result<T, DbError>;

const RAISED: &str = "P0001";
const UNTRANSLATABLE: &str = "22P05";
const READ_ONLY: &str = "25006";
/// No SQLSTATE.
const OTHER_FORMAT: &str = "format";
const FORBIDDEN: &str = "42501";
const TOO_MANY_CONNECTIONS: &str = "53300";

static LAST_READ_ONLY: Mutex<Option<Instant>> = Mutex::new(None);

/// Whether a session of this age began before the server last refused a write. It may be on a node that has stepped down,
/// or have a setting that has been reset since.
pub(super) fn may_be_read_only(age: Duration) -> bool {
    LAST_READ_ONLY.lock().is_some_and(|refused| refused.elapsed() < age)
}

/// A database error with everything that could quote a row stripped, so it is safe to log.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct DbError {
    pub fault: Fault,
    message: String,
    code: Option<Box<str>>,
    /// The server found fault with the SQL itself, and would do so for any rows.
    is_of_statement: bool,
    /// Set if the guard seems to have refused: the dataset that it names, and whether rows would have gone. The
    /// application's own code could raise the same, so the name must not be shown unless the policy has it.
    pub guarded: Option<(Box<str>, bool)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// The server is away, full or read-only, or has a ledger of another format. Waiting may help.
    Outage,
    /// The credentials, the database name or the certificate were refused.
    Rejected,
    /// A lock time-out or a deadlock.
    Contention,
    Timeout,
    Other,
}

impl DbError {
    pub(crate) fn silence() -> Self {
        Self { fault: Fault::Outage, ..Self::other("the database did not answer in time") }
    }

    /// This program has to wait until the ledger has its format.
    pub(crate) fn of_format(message: impl Into<String>) -> Self {
        Self { fault: Fault::Outage, code: Some(OTHER_FORMAT.into()), ..Self::other(message) }
    }

    pub fn is_of_format(&self) -> bool {
        self.code.as_deref() == Some(OTHER_FORMAT)
    }

    /// The message must be safe to log.
    pub fn other(message: impl Into<String>) -> Self {
        Self {
            fault: Fault::Other,
            message: message.into(),
            code: None,
            is_of_statement: false,
            guarded: None,
        }
    }

    /// An error that some rows cause, and others may not. The message must be safe to log.
    pub fn of_rows(message: impl Into<String>) -> Self {
        Self { code: Some(RAISED.into()), ..Self::other(message) }
    }

    /// Whether the statement may succeed on other rows: it met an error, a time-out or a lock, and no outage.
    pub fn is_about_rows(&self) -> bool {
        self.code.is_some()
            && !self.is_of_statement
            && !matches!(self.fault, Fault::Outage | Fault::Rejected)
    }

    /// Whether the server, the database or the role has all the connections that it may.
    pub fn is_full(&self) -> bool {
        self.code.as_deref() == Some(TOO_MANY_CONNECTIONS)
    }

    pub(crate) fn is_forbidden(&self) -> bool {
        self.code.as_deref() == Some(FORBIDDEN)
    }

    /// Whether a parameter has a character that the database's encoding lacks.
    pub fn is_unstorable(&self) -> bool {
        self.code.as_deref() == Some(UNTRANSLATABLE)
    }
}

impl From<sqlx::Error> for DbError {
    fn from(error: sqlx::Error) -> Self {
        use sqlx::Error::*;
        let fault = match &error {
            Database(error) => match error.try_downcast_ref() {
                Some(error) => {
                    let code = if is_from_user_code(error) { RAISED } else { error.code() };
                    if code == READ_ONLY {
                        *LAST_READ_ONLY.lock() = Some(Instant::now());
                    }
                    return Self {
                        fault: fault_of(error),
                        message: describe(error),
                        code: Some(code.into()),
                        is_of_statement: code.starts_with("42") && error.r#where().is_none(),
                        guarded: guarded(error),
                    };
                }
                None => return Self::other("the database reported an error"),
            },
            // rustls reports a bad certificate this way.
            Io(error) if error.kind() == std::io::ErrorKind::InvalidData => Fault::Rejected,
            Tls(_) | Configuration(_) => Fault::Rejected,
            Io(_) | PoolTimedOut | PoolClosed | Protocol(_) | WorkerCrashed => Fault::Outage,
            _ => Fault::Other,
        };
        Self { fault, ..Self::other(error.to_string()) }
    }
}

fn guarded(error: &PgDatabaseError) -> Option<(Box<str>, bool)> {
    let dataset = error.table().filter(|_| error.constraint() == Some("lapse_guard"))?;
    Some((dataset.into(), !error.message().contains("this UPDATE on")))
}

/// Whether the error arose in a function or trigger, which can put anything in a code or a message.
fn is_from_user_code(error: &PgDatabaseError) -> bool {
    error.routine() == Some("exec_stmt_raise")
}

fn fault_of(error: &PgDatabaseError) -> Fault {
    match error.code() {
        _ if is_from_user_code(error) => Fault::Other,
        // A trigger has failed to reach another server, as by dblink.
        code if code.starts_with("08")
            && error.severity() == PgSeverity::Error
            && error.r#where().is_some() =>
        {
            Fault::Other
        }
        "55P03" | "40P01" => Fault::Contention,
        "57014" => Fault::Timeout,
        READ_ONLY | "25P03" | "25P04" | "53100" | TOO_MANY_CONNECTIONS => Fault::Outage,
        code if code.starts_with("08") || code.starts_with("57P") => Fault::Outage,
        code if code.starts_with("28") || code == "3D000" => Fault::Rejected,
        _ => Fault::Other,
    }
}

fn describe(error: &PgDatabaseError) -> String {
    // PostgreSQL's own messages in these classes name objects, and leave values to DETAIL.
    const NAMES_ONLY: [&str; 12] =
        ["08", "0A", "23", "25", "28", "3D", "3F", "40", "42", "53", "55", "57"];
    let code = error.code();
    let in_class = |class: &&str| code.starts_with(class);
    // SQL that a function put together can have values in it, and a class 42 message quotes SQL.
    let may_quote =
        is_from_user_code(error) || error.r#where().is_some() && ["08", "42"].iter().any(in_class);
    let message = match code {
        _ if NAMES_ONLY.iter().any(in_class) && !may_quote => error.message(),
        _ if error.constraint() == Some("lapse_only_one") => {
            "a `when` must name just one row; `lapse check` says which"
        }
        UNTRANSLATABLE if !may_quote => {
            "some text has a character that the database's encoding lacks"
        }
        _ if error.r#where().is_some() => "a trigger or function failed; see the server's log",
        _ if in_class(&"22") => "a value is not valid for its type; see the server's log",
        _ => "the statement failed; see the server's log",
    };
    format!("{message} (SQLSTATE {code})")
}
