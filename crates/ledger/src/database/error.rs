use sqlx::postgres::PgDatabaseError;

pub type Result<T> = std::result::Result<T, DbError>;

const RAISED: &str = "P0001";
const UNTRANSLATABLE: &str = "22P05";

/// A database error with everything that could quote a row stripped, so it is safe to log.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct DbError {
    pub fault: Fault,
    message: String,
    code: Option<String>,
    /// Set if the guard seems to have refused: the dataset that it names, and whether rows would have gone. The
    /// application's own code could raise the same, so the name must not be shown unless the policy has it.
    pub guarded: Option<(Box<str>, bool)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// The server is away, full or read-only. Waiting may help.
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

    /// The message must be safe to log.
    pub fn other(message: impl Into<String>) -> Self {
        Self { fault: Fault::Other, message: message.into(), code: None, guarded: None }
    }

    /// An error that some rows cause, and others may not. The message must be safe to log.
    pub fn of_rows(message: impl Into<String>) -> Self {
        Self { code: Some(RAISED.to_owned()), ..Self::other(message) }
    }

    /// Whether a value, a constraint or the application's own code refused the statement, so that it may
    /// succeed on other rows.
    pub fn is_about_rows(&self) -> bool {
        const CLASSES: [&str; 9] = ["09", "21", "22", "23", "27", "2F", "38", "44", "P0"];
        self.code.as_ref().is_some_and(|code| CLASSES.iter().any(|class| code.starts_with(class)))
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
                    return Self {
                        fault: fault_of(error),
                        message: describe(error),
                        code: Some(code.to_owned()),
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
        "55P03" | "40P01" => Fault::Contention,
        "57014" => Fault::Timeout,
        "25006" | "25P03" | "25P04" | "53100" | "53300" => Fault::Outage,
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
    let may_quote = is_from_user_code(error) || (error.r#where().is_some() && in_class(&"42"));
    let message = match code {
        _ if NAMES_ONLY.iter().any(in_class) && !may_quote => error.message(),
        UNTRANSLATABLE if !may_quote => {
            "some text has a character that the database's encoding lacks"
        }
        _ if error.r#where().is_some() => "a trigger or function failed; see the server's log",
        _ if in_class(&"22") => "a value is not valid for its type; see the server's log",
        _ => "the statement failed; see the server's log",
    };
    format!("{message} (SQLSTATE {code})")
}
