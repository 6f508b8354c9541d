//! The ledger, and its transactions.

use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::time::{Duration, Instant};

use chrono::{DateTime, Utc};
use sqlx::postgres::PgRow;
use sqlx::{AssertSqlSafe, FromRow, PgConnection, Row};
use tokio::sync::Notify;

use super::error::{DbError, Fault, Result};
use super::format::{self, current_format};
use super::plans::{DISCARD, Plans};
use super::pool::{Pool, Priority};
use super::savepoints::{Connection, Session, SharedSession};
use super::stand_in;
use super::unsent::{self, Lane, Unsent};
use super::url::DatabaseUrl;
use super::watch::Pulse;

/// A frozen worker loses its session after this long, and with it the fence.
const IDLE_SECONDS: u64 = 15;

const WAIT_FOR_ROOM: Duration = Duration::from_secs(60);

pub(super) const READ_COMMITTED: &str = "READ COMMITTED";

/// Overrides every default of the database that Lapse's guarantees or speed depend on.
const SETTINGS: &str = "
    -- Hidden rows become an error instead of looking erased.
    SET LOCAL row_security = off;
    SET LOCAL TimeZone = 'UTC';
    SET LOCAL extra_float_digits = 2;
    SET LOCAL jit = off;
    SET LOCAL plan_cache_mode = force_custom_plan;
    SET LOCAL client_min_messages = error;
    -- What is confirmed must survive a crash.
    SELECT set_config('synchronous_commit', 'on', true)
    WHERE current_setting('synchronous_commit') = 'off';
    -- From PostgreSQL 17. It would end a hold that waits for the fence, or a long export.
    SELECT set_config('transaction_timeout', '0', true)
    WHERE current_setting('transaction_timeout', true) <> '0';
    -- For a role named lapse, the ledger's tables would hide the application's from its triggers. And outside the search
    -- path, citext has no operators of its own, and so compares as plain text.
    SELECT set_config('search_path', coalesce(string_agg(quote_ident(name), ','), ''), true)
    FROM unnest(current_schemas(false) || (SELECT parse_ident(extnamespace::regnamespace::text)::name[]
                                           FROM pg_extension WHERE extname = 'citext')) name WHERE name <> 'lapse';";

/// How long a transaction waits for a lock.
#[derive(Clone, Copy, Debug)]
pub enum Patience {
    /// For batches, which hold the fence and locks on the application's rows while they wait.
    Short,
    /// Long enough to outwait a batch.
    Long,
}

impl Patience {
    fn limits(self) -> Limits {
        match self {
            Self::Short => Limits::new(Duration::from_secs(10), Duration::from_millis(500)),
            Self::Long => Limits::new(Duration::from_secs(25), Duration::from_secs(20)),
        }
    }
}

/// How long one statement may take, and how long of that it may wait for a lock. Zero is no limit.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    statement: Duration,
    lock: Duration,
}

impl Limits {
    pub const fn new(statement: Duration, lock: Duration) -> Self {
        Self { statement, lock }
    }

    pub(super) fn settings(self) -> String {
        let [statement, lock] =
            [self.statement, self.lock].map(|time| time.as_millis().min(i32::MAX as u128));
        format!("SET LOCAL statement_timeout = {statement}; SET LOCAL lock_timeout = {lock}")
    }
}

#[derive(Clone)]
pub struct Ledger {
    pool: Arc<Pool>,
    priority: Priority,
    plans: Arc<Plans>,
    /// Set if each transaction is to check the ledger's format. It is notified of a wrong one.
    other_format: Option<Arc<Notify>>,
    /// One for each [`Lane`].
    outbox_written: Arc<[Notify; 2]>,
    traceparent: fn() -> Option<String>,
    /// Set in a [`crate::Sandbox`].
    pub(super) sandbox: Option<SharedSession>,
}

impl Ledger {
    /// `traceparent` gives the current trace context, which outgoing messages carry on.
    pub fn new(url: DatabaseUrl, connections: u32, traceparent: fn() -> Option<String>) -> Self {
        let pool = Arc::new(Pool::new(url, connections));
        Self {
            pool,
            priority: Priority::Ordinary,
            other_format: None,
            plans: Arc::default(),
            outbox_written: Arc::default(),
            traceparent,
            sandbox: None,
        }
    }

    pub fn is_sandbox(&self) -> bool {
        self.sandbox.is_some()
    }

    /// A copy for short work that must not queue for a connection behind other work.
    pub fn urgent(&self) -> Self {
        Self { priority: Priority::Urgent, ..self.clone() }
    }

    /// A copy for a worker, which may outlive a migration. While the ledger has another format than this program's, each
    /// transaction fails as in an outage, and notifies the waiters of `other_format`.
    pub fn checking_format(&self, other_format: Arc<Notify>) -> Self {
        Self { other_format: Some(other_format), ..self.clone() }
    }

    /// Fails with the cause unless the server answers.
    pub async fn reach(&self) -> Result<()> {
        self.pool.ask(self.priority, "SELECT").await.map(drop)
    }

    /// For a command. It reaches the server, and waits a minute if that has no room for another connection.
    pub async fn patiently(&self) -> Result<&Self> {
        let began = Instant::now();
        loop {
            match self.reach().await {
                Err(error) if error.is_full() && began.elapsed() < WAIT_FOR_ROOM => {}
                outcome => return outcome.map(|()| self),
            }
        }
    }

    pub async fn begin(&self, patience: Patience) -> Result<Tx> {
        self.begin_at(READ_COMMITTED, patience).await
    }

    /// Only reads, and sees the database as it was at one moment.
    pub async fn begin_snapshot(&self) -> Result<Tx> {
        let mut tx = self.begin_at("REPEATABLE READ", Patience::Long).await?;
        tx.only_read().await.map(|()| tx)
    }

    async fn begin_at(&self, isolation: &str, patience: Patience) -> Result<Tx> {
        let connection = match &self.sandbox {
            Some(session) => Connection::savepoint(session).await?,
            None => Connection::Own(self.session(isolation, patience).await?),
        };
        let pulse = Pulse::start(patience.limits().statement + Duration::from_secs(IDLE_SECONDS));
        Ok(Tx {
            connection,
            pulse,
            ledger: self.clone(),
            wakes_relay: [false; 2],
            unsent: Vec::new(),
        })
    }

    pub(super) async fn session(&self, isolation: &str, patience: Patience) -> Result<Session> {
        let search_path = self.pool.url.search_path.as_ref().map(|path| {
            let path = path.replace('\\', "\\\\").replace('\'', "''");
            format!("SELECT set_config('search_path', E'{path}', true);")
        });
        let discard = if self.plans.may_be_stale() { DISCARD } else { "" };
        // `lapse.require_format` refuses a session that states no format, or an early one.
        let begin = format!(
            "BEGIN ISOLATION LEVEL {isolation}; {discard} {} {SETTINGS} SET LOCAL lapse.format = {};
             SET LOCAL idle_in_transaction_session_timeout = '{IDLE_SECONDS}s'; {}",
            search_path.unwrap_or_default(),
            current_format(),
            patience.limits().settings()
        );
        let tx = match &self.other_format {
            None => self.pool.begin(self.priority, &begin).await?.0,
            Some(other_format) => {
                let begun =
                    self.pool.begin(self.priority, &format!("{begin}; {}", format::READ)).await;
                let (tx, found) = begun.map_err(|error| match error.fault {
                    Fault::Outage | Fault::Rejected => error,
                    Fault::Contention => DbError::of_format("the ledger is being migrated"),
                    _ => DbError::of_format(format!("the ledger's format can't be read: {error}")),
                })?;
                let found = found.map(|row| row.try_get(0)).transpose()?;
                if let Some(mismatch) = format::mismatch(found) {
                    other_format.notify_waiters();
                    return Err(DbError::of_format(mismatch));
                }
                tx
            }
        };
        Ok(Session { tx, has_ledger: true, has_savepoint: false })
    }

    /// Ends when this process commits something for the relay to do.
    pub async fn outbox_written(&self, lane: Lane) {
        self.outbox_written[lane as usize].notified().await;
    }

    /// One round trip, with no transaction and no parameters, for a query that gives one row.
    pub(crate) async fn poll<T: for<'r> FromRow<'r, PgRow>>(&self, sql: String) -> Result<T> {
        Ok(T::from_row(&self.pool.ask(self.priority, &sql).await?)?)
    }
}

/// Rolls back unless committed.
pub struct Tx {
    connection: Connection,
    pulse: Arc<Pulse>,
    ledger: Ledger,
    wakes_relay: [bool; 2],
    unsent: Vec<Unsent>,
}

impl Tx {
    pub async fn commit(mut self) -> Result<()> {
        self.write_outbox().await?;
        self.pulse.beat();
        self.connection.commit().await?;
        let relays = self.ledger.outbox_written.iter().zip(self.wakes_relay);
        relays.filter(|(_, wakes)| *wakes).for_each(|(relay, _)| relay.notify_one());
        Ok(())
    }

    /// Runs statements that have no parameters, and whose results don't matter.
    pub async fn script(&mut self, sql: &str) -> Result<()> {
        Ok(sqlx::raw_sql(AssertSqlSafe(sql)).execute(&mut **self).await.map(drop)?)
    }

    /// For the rest of the transaction.
    pub async fn wait_for_locks_up_to(&mut self, limit: Duration) -> Result<()> {
        self.script(&format!("SET LOCAL lock_timeout = {}", limit.as_millis())).await
    }

    /// For the rest of the transaction.
    pub async fn run_statements_up_to(&mut self, limit: Duration) -> Result<()> {
        self.script(&format!("SET LOCAL statement_timeout = {}", limit.as_millis())).await
    }

    /// Lets the commit return before it is on disk, so a crash may undo the whole transaction. Only
    /// for one that has no effect outside the database: any later ordinary commit makes it durable.
    pub async fn commit_lazily(&mut self) -> Result<()> {
        self.script("SET LOCAL synchronous_commit = off").await
    }

    /// For statements that go to their rows one by one, by address or by key.
    ///
    /// PostgreSQL prices each such row as a read from disk, and would rather read a whole table for each batch. And
    /// planning every statement for its values would have it plan a foreign key's check anew for each row.
    pub async fn plan_for_lookups(&mut self, is_on: bool) -> Result<()> {
        let sql = match is_on {
            true => "SET LOCAL random_page_cost = 0.05; SET LOCAL plan_cache_mode = auto",
            false => {
                "SET LOCAL random_page_cost TO DEFAULT; SET LOCAL plan_cache_mode = force_custom_plan"
            }
        };
        self.script(sql).await
    }

    /// Takes a digest of the application's columns and their types, whenever those have been read.
    pub async fn note_columns(&mut self, digest: u64) -> Result<()> {
        if self.ledger.plans.note(digest) {
            self.script(DISCARD).await?;
        }
        Ok(())
    }

    /// Makes any write in this transaction an error, and lets a query take as long as it needs.
    pub async fn only_read(&mut self) -> Result<()> {
        let sql = "SET TRANSACTION READ ONLY; SET LOCAL statement_timeout = 0;
                   SET LOCAL idle_in_transaction_session_timeout = 0";
        self.script(sql).await
    }

    pub async fn now(&mut self) -> Result<DateTime<Utc>> {
        let sql = self.sql("SELECT lapse.now()".to_owned());
        Ok(sqlx::query_scalar(sql).fetch_one(&mut **self).await?)
    }

    /// Lets the planner's statements run in a database that has no ledger. Nothing else finds the stand-in.
    pub async fn stand_in_for_ledger(&mut self) -> Result<()> {
        self.script(&stand_in::definitions()).await?;
        self.connection.session_mut().has_ledger = false;
        Ok(())
    }

    /// Has the stand-in for this work alone.
    pub async fn with_stand_in<T>(&mut self, work: impl AsyncFnOnce(&mut Self) -> T) -> Result<T> {
        self.script("SAVEPOINT stand_in").await?;
        self.stand_in_for_ledger().await?;
        let outcome = work(self).await;
        self.connection.session_mut().has_ledger = true;
        self.script("ROLLBACK TO stand_in; RELEASE stand_in").await.map(|()| outcome)
    }

    pub fn has_ledger(&self) -> bool {
        self.connection.session().has_ledger
    }

    pub fn is_in_sandbox(&self) -> bool {
        self.ledger.is_sandbox()
    }

    /// For SQL that has to work with the stand-in too.
    pub fn sql(&self, sql: String) -> AssertSqlSafe<String> {
        AssertSqlSafe(if self.has_ledger() { sql } else { stand_in::redirected(&sql) })
    }

    /// Runs a read that may fail, or meet a lock, without harming the transaction.
    pub async fn in_savepoint<T>(&mut self, read: impl AsyncFnOnce(&mut Self) -> T) -> Result<T> {
        let limits = Limits::new(Duration::from_secs(2), Duration::from_millis(100));
        self.in_savepoint_within(limits, read).await
    }

    /// Runs work in a savepoint with these limits. Whatever it changes is undone, and its locks are given up.
    pub async fn in_savepoint_within<T>(
        &mut self,
        limits: Limits,
        work: impl AsyncFnOnce(&mut Self) -> T,
    ) -> Result<T> {
        self.script(&format!("SAVEPOINT tried; {}", limits.settings())).await?;
        let unsent = self.unsent.len();
        let outcome = work(self).await;
        self.unsent.truncate(unsent);
        self.script("ROLLBACK TO tried; RELEASE tried").await?;
        Ok(outcome)
    }

    /// The text itself, unless the database's encoding lacks some of its characters. Then it is escaped.
    pub async fn storable(&mut self, text: &str) -> Result<String> {
        let text = text.replace('\0', "\u{fffd}");
        let echo = async |tx: &mut Self| {
            sqlx::query("SELECT $1::text").bind(&text).execute(&mut **tx).await
        };
        if text.is_ascii() {
            return Ok(text);
        }
        match self.in_savepoint(echo).await?.map_err(DbError::from) {
            Ok(_) => Ok(text),
            Err(error) if error.is_unstorable() => Ok(ascii(&text)),
            Err(error) => Err(error),
        }
    }

    /// The outbox is written at the commit, so a message is taken back by [`Self::in_savepoint`], and by no other savepoint.
    pub(crate) fn send(&mut self, message: Unsent) {
        let lane = if message.worker.is_some() { Lane::Commands } else { Lane::Announcements };
        self.wakes_relay[lane as usize] = true;
        self.unsent.push(message);
    }

    pub(crate) async fn write_outbox(&mut self) -> Result<()> {
        let messages = std::mem::take(&mut self.unsent);
        unsent::write(self, &messages).await
    }

    pub(crate) fn wake_relay(&mut self) {
        self.wakes_relay[Lane::Commands as usize] = true;
    }

    /// The current trace context.
    pub fn traceparent(&self) -> Option<String> {
        (self.ledger.traceparent)()
    }
}

/// With no backslash, so that JSON stays valid.
fn ascii(text: &str) -> String {
    let escape = |c: char| if c.is_ascii() { c.into() } else { format!("U+{:04X}", u32::from(c)) };
    text.chars().map(escape).collect()
}

impl Deref for Tx {
    type Target = PgConnection;

    fn deref(&self) -> &PgConnection {
        &self.connection.session().tx
    }
}

impl DerefMut for Tx {
    fn deref_mut(&mut self) -> &mut PgConnection {
        self.pulse.beat();
        &mut self.connection.session_mut().tx
    }
}
