use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::time::Duration;

use chrono::{DateTime, Utc};
use sqlx::postgres::{PgConnectOptions, PgPoolOptions};
use sqlx::{
    AssertSqlSafe, ConnectOptions, Connection, PgConnection, PgPool, Postgres, Transaction,
};
use tokio::sync::Notify;

use crate::Result;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

/// Overrides every default of the database that Lapse's guarantees or speed depend on.
const BEGIN: &str = "BEGIN ISOLATION LEVEL READ COMMITTED;
    -- A frozen worker loses its session, and with it the fence.
    SET LOCAL idle_in_transaction_session_timeout = '15s';
    -- Hidden rows become an error instead of looking erased.
    SET LOCAL row_security = off;
    SET LOCAL TimeZone = 'UTC';
    -- See lapse.require_format.
    SET LOCAL lapse.format = 6;
    SET LOCAL jit = off;
    SET LOCAL plan_cache_mode = force_custom_plan;
    SET LOCAL client_min_messages = error;
    -- What is confirmed must survive a crash.
    SELECT set_config('synchronous_commit', 'on', true)
    WHERE current_setting('synchronous_commit') = 'off';
    -- For a role named lapse, the ledger's tables would hide the application's from its triggers.
    SELECT set_config('search_path', coalesce(string_agg(quote_ident(name), ','), ''), true)
    FROM unnest(current_schemas(false)) name WHERE name <> 'lapse';";

/// How long a transaction waits for a lock.
#[derive(Clone, Copy, Debug)]
pub enum Patience {
    /// For batches, which hold the fence and locks on the application's rows while they wait.
    Short,
    /// Long enough to outwait a batch.
    Long,
}

#[derive(Clone)]
pub struct Ledger {
    pool: PgPool,
    outbox_written: Arc<Notify>,
    traceparent: fn() -> Option<String>,
}

impl Ledger {
    /// `traceparent` gives the current trace context, which outgoing messages carry on.
    pub fn new(
        options: &PgConnectOptions,
        connections: u32,
        traceparent: fn() -> Option<String>,
    ) -> Self {
        let pool = PgPoolOptions::new()
            .max_connections(connections)
            .acquire_timeout(CONNECT_TIMEOUT)
            .idle_timeout(Duration::from_secs(60))
            .connect_lazy_with(options.clone().disable_statement_logging());
        Self { pool, outbox_written: Arc::default(), traceparent }
    }

    /// The same ledger with connections of its own, for work that must not queue behind other work.
    pub fn apart(&self, connections: u32) -> Self {
        let pool = Self::new(&self.pool.connect_options(), connections, self.traceparent).pool;
        Self { pool, ..self.clone() }
    }

    /// Connects once without the pool, which would hide the cause behind a time-out.
    pub async fn reach(&self) -> Result<()> {
        let options = self.pool.connect_options();
        let connection = tokio::time::timeout(CONNECT_TIMEOUT, options.connect()).await;
        let timed_out = |_| sqlx::Error::Io(std::io::ErrorKind::TimedOut.into());
        Ok(connection.map_err(timed_out)??.close().await?)
    }

    pub async fn begin(&self, patience: Patience) -> Result<Tx> {
        let (lock, statement) = match patience {
            Patience::Short => ("500ms", "10s"),
            Patience::Long => ("20s", "25s"),
        };
        let begin = format!(
            "{BEGIN} SET LOCAL lock_timeout = '{lock}'; SET LOCAL statement_timeout = '{statement}'"
        );
        let inner = self.pool.begin_with(AssertSqlSafe(begin)).await?;
        Ok(Tx { inner, ledger: self.clone(), wakes_relay: false })
    }

    /// Ends when this process commits something for the relay to do.
    pub async fn outbox_written(&self) {
        self.outbox_written.notified().await;
    }

    pub(crate) fn pool(&self) -> &PgPool {
        &self.pool
    }
}

/// Rolls back unless committed.
pub struct Tx {
    inner: Transaction<'static, Postgres>,
    ledger: Ledger,
    wakes_relay: bool,
}

impl Tx {
    pub async fn commit(self) -> Result<()> {
        self.inner.commit().await?;
        if self.wakes_relay {
            self.ledger.outbox_written.notify_one();
        }
        Ok(())
    }

    /// Lets the commit return before it is on disk, so a crash may undo the whole transaction. Only
    /// for one that has no effect outside the database: any later ordinary commit makes it durable.
    pub async fn commit_lazily(&mut self) -> Result<()> {
        Ok(sqlx::raw_sql("SET LOCAL synchronous_commit = off")
            .execute(&mut **self)
            .await
            .map(drop)?)
    }

    /// Makes any write in this transaction an error, and lets a query take as long as it needs.
    pub async fn only_read(&mut self) -> Result<()> {
        let sql = "SET TRANSACTION READ ONLY; SET LOCAL statement_timeout = 0;
                   SET LOCAL idle_in_transaction_session_timeout = 0";
        Ok(sqlx::raw_sql(sql).execute(&mut **self).await.map(drop)?)
    }

    pub async fn now(&mut self) -> Result<DateTime<Utc>> {
        Ok(sqlx::query_scalar("SELECT lapse.now()").fetch_one(&mut **self).await?)
    }

    /// Runs a read that may fail, or meet a lock, without harming the transaction.
    pub async fn aside<T>(&mut self, read: impl AsyncFnOnce(&mut Self) -> T) -> Result<T> {
        sqlx::raw_sql(
            "SAVEPOINT aside; SET LOCAL statement_timeout = '2s'; SET LOCAL lock_timeout = '100ms'",
        )
        .execute(&mut **self)
        .await?;
        let outcome = read(self).await;
        sqlx::raw_sql("ROLLBACK TO aside").execute(&mut **self).await?;
        Ok(outcome)
    }

    pub(crate) fn wake_relay(&mut self) {
        self.wakes_relay = true;
    }

    pub(crate) fn traceparent(&self) -> Option<String> {
        (self.ledger.traceparent)()
    }
}

impl Deref for Tx {
    type Target = PgConnection;

    fn deref(&self) -> &PgConnection {
        &self.inner
    }
}

impl DerefMut for Tx {
    fn deref_mut(&mut self) -> &mut PgConnection {
        &mut self.inner
    }
}
