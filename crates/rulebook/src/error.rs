use lapse_ledger::DbError;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Database(#[from] DbError),
    #[error("the ledger has no policy that this release can read: run `lapse setup --policy FILE`")]
    NoPolicy,
    #[error("the policy doesn't fit the database, see `lapse check`: {0}")]
    Drift(String),
    #[error("rows of `{0}` stay as they are: a trigger or rule undoes or skips the change")]
    RowsStay(String),
    /// The statement would have reached a protected row, or nothing could have told whether it did.
    #[error("{0}")]
    Harm(String),
    #[error("this statement destroys data, and so needs the barrier and the fence")]
    Unfenced,
}

impl From<sqlx::Error> for Error {
    fn from(error: sqlx::Error) -> Self {
        Self::Database(error.into())
    }
}

impl From<Box<lapse_policy::Problem>> for Error {
    fn from(problem: Box<lapse_policy::Problem>) -> Self {
        Self::Drift(problem.to_string())
    }
}
