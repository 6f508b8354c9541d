//! The connection under a transaction. In a sandbox, transactions are savepoints that take turns on one connection.

use std::sync::Arc;

use sqlx::AssertSqlSafe;
use tokio::sync::{Mutex, OwnedMutexGuard};

use super::error::{DbError, Result};
use super::pool::Lease;

pub(super) struct Session {
    pub(super) tx: Lease,
    /// False once the stand-in has taken the ledger's place.
    pub(super) has_ledger: bool,
    /// Set from a savepoint's start to its commit. A dropped one is rolled back at the session's next use.
    pub(super) has_savepoint: bool,
}

pub(super) type SharedSession = Arc<Mutex<Session>>;

pub(super) enum Connection {
    Own(Session),
    Savepoint(OwnedMutexGuard<Session>),
}

/// Runs `sql` outside any of the session's savepoints.
pub(super) async fn between(shared: &SharedSession, sql: &str) -> Result<OwnedMutexGuard<Session>> {
    let session = shared.clone().try_lock_owned();
    let mut session = session.map_err(|_| DbError::other("the sandbox is already in use"))?;
    let undo = if session.has_savepoint { "ROLLBACK TO batch; RELEASE batch;" } else { "" };
    sqlx::raw_sql(AssertSqlSafe(format!("{undo}{sql}"))).execute(&mut *session.tx).await?;
    session.has_savepoint = false;
    Ok(session)
}

impl Connection {
    pub(super) async fn savepoint(shared: &SharedSession) -> Result<Self> {
        let mut session = between(shared, "SAVEPOINT batch").await?;
        session.has_savepoint = true;
        Ok(Self::Savepoint(session))
    }

    /// A savepoint ends as a commit would, by running the deferred constraints and triggers.
    pub(super) async fn commit(self) -> Result<()> {
        match self {
            Self::Own(session) => session.tx.commit().await?,
            Self::Savepoint(mut session) => {
                let end =
                    "SET CONSTRAINTS ALL IMMEDIATE; SET CONSTRAINTS ALL DEFERRED; RELEASE batch";
                sqlx::raw_sql(end).execute(&mut *session.tx).await?;
                session.has_savepoint = false;
            }
        }
        Ok(())
    }

    pub(super) fn session(&self) -> &Session {
        match self {
            Self::Own(session) => session,
            Self::Savepoint(session) => session,
        }
    }

    pub(super) fn session_mut(&mut self) -> &mut Session {
        match self {
            Self::Own(session) => session,
            Self::Savepoint(session) => session,
        }
    }
}
