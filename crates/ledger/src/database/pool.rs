//! The connections of one process, to a server or to a pooler in front of it.
//!
//! They are taken from the application, so there are as few as will do. sqlx's own pool can't serve that end: it uses
//! its connections in rotation, which keeps them all open, and at the server's limit it won't wait for one of its own.

use std::ops::{Deref, DerefMut};
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use sqlx::postgres::PgRow;
use sqlx::{AssertSqlSafe, ConnectOptions, Connection, Executor, FromRow, PgConnection, SqlStr};
use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, timeout, timeout_at};

use super::error::{DbError, Fault, Result, may_be_read_only};
use super::url::DatabaseUrl;

/// For a statement that waits for no lock.
const ANSWER_WITHIN: Duration = Duration::from_secs(10);
/// A rollback is immediate unless a statement is still running, and then the connection is better closed.
const ROLL_BACK_WITHIN: Duration = Duration::from_secs(2);
/// Most transactions end sooner than this, and so give no cause for another connection.
const WAIT_BEFORE_CONNECTING: Duration = Duration::from_millis(20);
/// After the server has said that it, or the role, has too many connections.
const WAIT_WHEN_FULL: Duration = Duration::from_secs(1);
/// A spare connection stays this long after it was opened, or last used for ordinary work.
const SPARE_LASTS: [Duration; 2] = [Duration::from_secs(1), Duration::from_secs(5)];

/// A pooler opens its own sessions, and passes on the client's settings with SET.
const IS_POOLED: &str = "SELECT bool_or(source <> 'client') FROM pg_settings
                         WHERE name IN ('DateStyle', 'TimeZone', 'client_encoding')";

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Priority {
    Ordinary,
    /// Goes ahead of ordinary work, which also leaves it a third of the connections.
    Urgent,
}

pub(super) struct Pool {
    pub(super) url: DatabaseUrl,
    /// A permit for each connection.
    all: Arc<Semaphore>,
    /// Ordinary work queues here first.
    ordinary: Arc<Semaphore>,
    /// The last that was used is used next, so that the others can be closed.
    idle: Mutex<Vec<Open>>,
    given_back: Notify,
    /// Each open connection has a clone.
    open: Arc<()>,
    /// Whoever has this may connect. It has the server's last refusal for want of room.
    connecting: tokio::sync::Mutex<Option<(Instant, DbError)>>,
    is_pooled: AtomicBool,
}

struct Open {
    connection: PgConnection,
    opened: Instant,
    is_wanted_until: Instant,
    _counted: Arc<()>,
}

/// A connection in use. Dropping this rolls back whatever it has begun.
pub(super) struct Lease {
    pool: Arc<Pool>,
    /// `None` only while it is being dropped.
    open: Option<Open>,
    permits: Vec<OwnedSemaphorePermit>,
    is_idle: bool,
}

impl Pool {
    pub(super) fn new(url: DatabaseUrl, size: u32) -> Self {
        let size = size as usize;
        Self {
            url,
            all: Arc::new(Semaphore::new(size)),
            ordinary: Arc::new(Semaphore::new(size - size / 3)),
            idle: Mutex::default(),
            given_back: Notify::new(),
            open: Arc::default(),
            connecting: Default::default(),
            is_pooled: false.into(),
        }
    }

    /// Runs a script that begins a transaction, and gives the last row of its results.
    pub(super) async fn begin(
        self: &Arc<Self>,
        priority: Priority,
        sql: &str,
    ) -> Result<(Lease, Option<PgRow>)> {
        let (mut lease, row) = self.start(priority, sql).await?;
        if let (Priority::Ordinary, Some(open)) = (priority, &mut lease.open) {
            open.is_wanted_until = Instant::now() + SPARE_LASTS[1];
        }
        Ok((lease, row))
    }

    /// For a query that changes nothing. Outside a transaction only the simple protocol stays in one of a pooler's
    /// sessions.
    pub(super) async fn ask(self: &Arc<Self>, priority: Priority, sql: &str) -> Result<PgRow> {
        let (mut lease, row) = self.start(priority, sql).await?;
        lease.is_idle = true;
        Ok(row.ok_or(sqlx::Error::RowNotFound)?)
    }

    /// The script must be safe to repeat, since it is also the test of a connection that has been idle.
    async fn start(
        self: &Arc<Self>,
        priority: Priority,
        sql: &str,
    ) -> Result<(Lease, Option<PgRow>)> {
        loop {
            let (mut lease, is_new) = self.lease(priority).await?;
            let script = sqlx::raw_sql(AssertSqlSafe(sql)).fetch_all(&mut *lease);
            let outcome = timeout(ANSWER_WITHIN, script).await;
            let is_silent = outcome.is_err();
            let error = match outcome {
                Ok(Ok(mut rows)) => return Ok((lease, rows.pop())),
                Ok(Err(error)) => DbError::from(error),
                Err(_) => DbError::silence(),
            };
            if error.fault != Fault::Outage {
                return Err(error);
            }
            // The others have probably met the same end, and each could cost another time-out.
            self.idle.lock().clear();
            lease.open = None;
            if is_new || is_silent {
                return Err(error);
            }
        }
    }

    /// Waits for as long as the process's own connections are in use. Gives whether the connection is new.
    async fn lease(self: &Arc<Self>, priority: Priority) -> Result<(Lease, bool)> {
        let mut permits = Vec::new();
        let first = (priority == Priority::Ordinary).then_some(&self.ordinary);
        for queue in first.into_iter().chain([&self.all]) {
            permits.extend(queue.clone().acquire_owned().await);
        }
        let came = Instant::now();
        let (open, is_new) = match self.wait_for_idle(came + WAIT_BEFORE_CONNECTING).await {
            Some(open) => (open, false),
            None => self.add_or_wait(came).await?,
        };
        Ok((Lease { pool: self.clone(), open: Some(open), permits, is_idle: false }, is_new))
    }

    /// Gives up at once if the process has no connection that could come back.
    async fn wait_for_idle(&self, until: Instant) -> Option<Open> {
        loop {
            let given_back = pin!(self.given_back.notified());
            self.close_idle(|open| may_be_read_only(open.opened.elapsed()));
            if let Some(open) = self.idle.lock().pop() {
                return Some(open);
            } else if !self.has_any() {
                return None;
            }
            timeout_at(until, given_back).await.ok()?;
        }
    }

    fn has_any(&self) -> bool {
        Arc::strong_count(&self.open) > 1
    }

    /// A full server is an error only for a process that has no connection at all, and has waited in vain.
    async fn add_or_wait(&self, came: Instant) -> Result<(Open, bool)> {
        let mut refusal = self.connecting.lock().await;
        loop {
            let next_try = refusal.as_ref().map_or(came, |(when, _)| *when + WAIT_WHEN_FULL);
            if let Some(open) = self.wait_for_idle(next_try).await {
                return Ok((open, false));
            }
            let deadline = match self.has_any() {
                true => Instant::now() + self.url.connect_timeout,
                false => came + self.url.connect_timeout,
            };
            if let Some((_, error)) = refusal.as_ref().filter(|_| next_try >= deadline) {
                return Err(error.clone());
            }
            tokio::time::sleep_until(next_try).await;
            match timeout_at(deadline, self.connect()).await.map_err(|_| DbError::silence())? {
                Err(error) if error.is_full() => *refusal = Some((Instant::now(), error)),
                outcome => {
                    *refusal = None;
                    return outcome.map(|open| (open, true));
                }
            }
        }
    }

    async fn connect(&self) -> Result<Open> {
        // PgBouncer refuses a session that starts with extra_float_digits.
        let options = self.url.options.clone().extra_float_digits(None).disable_statement_logging();
        let mut connection = loop {
            let mut connection = match self.is_pooled.load(Ordering::Relaxed) {
                // Another client's statement of the same name may be waiting in a pooler's session.
                true => break options.statement_cache_capacity(0).connect().await?,
                false => options.connect().await?,
            };
            match FromRow::from_row(&connection.fetch_one(IS_POOLED).await?)? {
                (true,) => self.is_pooled.store(true, Ordering::Relaxed),
                (false,) => break connection,
            }
            connection.close().await?;
        };
        // sqlx looks up a type that is new to it, and so loses an unnamed statement.
        connection.prepare(SqlStr::from_static("SELECT NULL::tid, NULL::tid[]")).await?;
        let opened = Instant::now();
        let is_wanted_until = opened + SPARE_LASTS[0];
        Ok(Open { connection, opened, is_wanted_until, _counted: self.open.clone() })
    }

    /// Workers poll all the time, so this is also when spare connections are closed.
    fn give_back(&self, open: Open) {
        let now = Instant::now();
        self.close_idle(|spare| spare.is_wanted_until < now);
        let mut idle = self.idle.lock();
        // One that only polls have used goes below the others, where the next poll will close it.
        let place = if open.is_wanted_until < now { 0 } else { idle.len() };
        idle.insert(place, open);
        self.given_back.notify_waiters();
    }

    fn close_idle(&self, is_to_close: impl Fn(&Open) -> bool) {
        for open in self.idle.lock().extract_if(.., |open| is_to_close(open)) {
            tokio::spawn(timeout(ROLL_BACK_WITHIN, open.connection.close()));
        }
    }
}

impl Lease {
    pub(super) async fn commit(mut self) -> Result<()> {
        self.execute("COMMIT").await?;
        self.is_idle = true;
        Ok(())
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        let (Some(mut open), Ok(runtime)) =
            (self.open.take(), tokio::runtime::Handle::try_current())
        else {
            return;
        };
        if self.is_idle {
            return self.pool.give_back(open);
        }
        let (pool, permits) = (self.pool.clone(), std::mem::take(&mut self.permits));
        runtime.spawn(async move {
            let _permits = permits;
            if let Ok(Ok(_)) = timeout(ROLL_BACK_WITHIN, open.connection.execute("ROLLBACK")).await
            {
                pool.give_back(open);
            }
        });
    }
}

impl Deref for Lease {
    type Target = PgConnection;

    fn deref(&self) -> &PgConnection {
        &self.open.as_ref().expect("a lease has its connection until it is dropped").connection
    }
}

impl DerefMut for Lease {
    fn deref_mut(&mut self) -> &mut PgConnection {
        &mut self.open.as_mut().expect("a lease has its connection until it is dropped").connection
    }
}
