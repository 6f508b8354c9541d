//! Connections, to a server or to a pooler in front of it.

use std::sync::Arc;
use std::time::Duration;

use sqlx::postgres::{PgPoolOptions, PgRow};
use sqlx::{
    AssertSqlSafe, ConnectOptions, Connection, Executor, FromRow, PgPool, Postgres, SqlStr,
    Transaction,
};
use tokio::sync::Mutex;

use super::error::{DbError, Result, may_be_read_only};
use super::url::DatabaseUrl;

/// For a statement that waits for no lock.
const ANSWER_WITHIN: Duration = Duration::from_secs(10);

/// A pooler opens its own sessions, and passes on the client's settings with SET.
const IS_POOLED: &str = "SELECT bool_or(source <> 'client') FROM pg_settings
                         WHERE name IN ('DateStyle', 'TimeZone', 'client_encoding')";

pub(super) struct Pool {
    pub(super) url: DatabaseUrl,
    size: u32,
    current: Mutex<Option<Arc<PgPool>>>,
    /// Each open transaction has a clone.
    leases: Lease,
}

pub(super) type Lease = Arc<()>;

impl Pool {
    pub(super) fn new(url: DatabaseUrl, size: u32) -> Self {
        Self { url, size, current: Mutex::default(), leases: Lease::default() }
    }

    pub(super) async fn reopen(&self) -> Result<()> {
        self.current.lock().await.take();
        self.open().await.map(drop)
    }

    /// Connects once without the pool, which would hide the cause of a failure behind a time-out.
    async fn open(&self) -> Result<Arc<PgPool>> {
        within(self.url.connect_timeout, async {
            let mut current = self.current.lock().await;
            if let Some(pool) = &*current {
                return Ok(pool.clone());
            }
            // PgBouncer refuses a session that starts with extra_float_digits.
            let options = self.url.options.clone().extra_float_digits(None);
            let mut options = options.disable_statement_logging();
            let mut first = options.connect().await?;
            let (is_pooled,) = FromRow::from_row(&first.fetch_one(IS_POOLED).await?)?;
            first.close().await?;
            // Another client's statement of the same name may be waiting in a pooler's session.
            if is_pooled {
                options = options.statement_cache_capacity(0);
            }
            let pool = PgPoolOptions::new()
                .max_connections(self.size)
                .acquire_timeout(self.url.connect_timeout)
                .idle_timeout(Duration::from_secs(60))
                .before_acquire(|_, session| {
                    Box::pin(std::future::ready(Ok(!may_be_read_only(session.age))))
                })
                // sqlx looks up a type that is new to it, and so loses an unnamed statement.
                .after_connect(|connection, _| {
                    let types = SqlStr::from_static("SELECT NULL::tid, NULL::tid[]");
                    Box::pin(async move { connection.prepare(types).await.map(drop) })
                });
            Ok(current.insert(Arc::new(pool.connect_lazy_with(options))).clone())
        })
        .await
    }

    pub(super) async fn begin(
        &self,
        sql: String,
    ) -> Result<(Transaction<'static, Postgres>, Lease)> {
        let pool = self.open().await?;
        let begun = self.bounded(&pool, pool.begin_with(AssertSqlSafe(sql))).await?;
        Ok((begun, self.leases.clone()))
    }

    /// Outside a transaction only the simple protocol stays in one of a pooler's sessions.
    pub(super) async fn ask(&self, sql: String) -> Result<PgRow> {
        let pool = self.open().await?;
        self.bounded(&pool, sqlx::raw_sql(AssertSqlSafe(sql)).fetch_one(&*pool)).await
    }

    async fn bounded<T>(
        &self,
        pool: &Arc<PgPool>,
        work: impl Future<Output = sqlx::Result<T>>,
    ) -> Result<T> {
        let outcome = tokio::time::timeout(self.url.connect_timeout + ANSWER_WITHIN, work).await;
        // sqlx waits for ever to take back a connection that has gone silent, and each idle one would
        // cost another time-out. So unless all are simply at work, this starts afresh.
        let is_silent = match &outcome {
            Ok(Err(sqlx::Error::PoolTimedOut)) => {
                Arc::strong_count(&self.leases) <= self.size as usize
            }
            outcome => outcome.is_err(),
        };
        if is_silent {
            self.current.lock().await.take_if(|current| Arc::ptr_eq(current, pool));
        }
        Ok(outcome.map_err(|_| DbError::silence())??)
    }
}

async fn within<T>(limit: Duration, work: impl Future<Output = Result<T>>) -> Result<T> {
    tokio::time::timeout(limit, work).await.map_err(|_| DbError::silence())?
}
