use std::path::PathBuf;
use std::sync::atomic::{AtomicU32, Ordering};

use sqlx::{AssertSqlSafe, Connection, PgConnection, PgPool};
use uuid::Uuid;

use super::bus::Bus;
use super::{Servers, eventually};

/// For a row of `pg_tables`. It goes through JSON, since XML has no infinite times.
pub const TABLE_AS_TEXT: &str = "query_to_xml(
    format('SELECT row_to_json(t.*)::text FROM %I.%I t ORDER BY 1', schemaname, tablename), true, true, '')::text";

pub const CHAT_POLICY: &str = include_str!("../../fixtures/chat.toml");
pub const CHAT_TABLES: &str = include_str!("../../fixtures/chat.sql");
pub const COVIS_POLICY: &str = include_str!("../../../policy/covis.toml");
pub const COVIS_TABLES: &str = concat!(
    include_str!("../../../policy/covis-schema.sql"),
    include_str!("../../../policy/covis-sample.sql")
);

/// Tests race to create the role.
const ROLE: &str = "DO $$ BEGIN
    PERFORM pg_advisory_xact_lock(1);
    IF to_regrole('lapse') IS NULL THEN CREATE ROLE lapse LOGIN PASSWORD '{password}'; END IF;
    IF to_regrole('application') IS NULL THEN CREATE ROLE application; END IF;
END $$";

/// No more than docs/deployment.md asks for.
const GRANTS: &str = "DO $$ DECLARE name text; BEGIN
    FOR name IN SELECT nspname FROM pg_namespace WHERE nspname !~ '^(pg_|information_schema|_?timescaledb)' LOOP
        EXECUTE format('GRANT USAGE ON SCHEMA %I TO lapse', name);
        EXECUTE format('GRANT SELECT, UPDATE, DELETE, TRIGGER ON ALL TABLES IN SCHEMA %I TO lapse', name);
        EXECUTE format('GRANT USAGE ON SCHEMA %I TO application', name);
        EXECUTE format('GRANT ALL ON ALL TABLES IN SCHEMA %I TO application', name);
    END LOOP;
    CREATE SCHEMA lapse AUTHORIZATION lapse;
END $$";

static REDIS_DATABASES: AtomicU32 = AtomicU32::new(0);

/// An application's database, with queues and exchanges of the same name.
pub struct World {
    pub name: String,
    pub servers: Servers,
    /// As the superuser. Lapse itself has an ordinary role.
    pub database: PgPool,
    pub redis_database: u32,
    pub(super) bus: Bus,
    pub variables: Vec<(String, String)>,
}

impl World {
    /// The COVIS AI policy in force on its sample data, with no worker running.
    pub async fn covis() -> Self {
        Self::new(COVIS_TABLES, COVIS_POLICY).await
    }

    /// With the sample's files in the store, so that the policy has no warning to accept.
    pub async fn covis_with_files() -> Self {
        let world = Self::before_setup(COVIS_TABLES).await;
        let others = ["files", "call_recordings", "ticket_attachments"]
            .map(|name| format!(" UNION SELECT object_key FROM {name}"));
        let keys = world.list(&format!("photo_key FROM users{}", others.concat())).await;
        world.put_files(keys.split(' ').filter(|key| *key != "-"));
        world.set_up_as_written(COVIS_POLICY).succeeds();
        world
    }

    /// For a small schema, which suits tests of the machinery.
    pub async fn chat() -> Self {
        Self::new(CHAT_TABLES, CHAT_POLICY).await
    }

    pub async fn chat_before_setup() -> Self {
        Self::before_setup(CHAT_TABLES).await
    }

    pub async fn new(tables: &str, policy: &str) -> Self {
        let world = Self::before_setup(tables).await;
        world.set_up(policy).succeeds();
        world
    }

    pub async fn before_setup(tables: &str) -> Self {
        Self::on(Servers::get(), tables).await
    }

    pub async fn on(servers: Servers, tables: &str) -> Self {
        Self::created_with("", servers, tables).await
    }

    /// `options` are those of CREATE DATABASE.
    pub async fn created_with(options: &str, servers: Servers, tables: &str) -> Self {
        let name = format!("t{}", Uuid::now_v7().simple());
        // A handshake takes longer, in a debug build, than most tests' work.
        let url = |role, database| {
            let port = if role == "lapse" { servers.pooler_port } else { servers.postgres_port };
            servers.database_url(role, port, database) + "?sslmode=disable"
        };
        let mut server = PgConnection::connect(&url("postgres", "postgres")).await.unwrap();
        for sql in [
            ROLE.replace("{password}", &servers.password),
            format!("CREATE DATABASE {name} {options}"),
            // A default that would break the fence, if Lapse relied on it.
            format!(
                "ALTER ROLE lapse IN DATABASE {name} SET default_transaction_isolation = 'repeatable read'"
            ),
        ] {
            sqlx::raw_sql(AssertSqlSafe(sql)).execute(&mut server).await.unwrap();
        }
        let redis_database = REDIS_DATABASES.fetch_add(1, Ordering::Relaxed);
        let variables = [
            ("DATABASE_URL", url("lapse", &name)),
            ("AMQP_URL", servers.amqp_url("amqp", servers.amqp_port)),
            ("LAPSE_NAMESPACE", name.clone()),
            ("LAPSE_EXCHANGE", format!("{name}.platform")),
            ("LAPSE_OBJECT_STORE", format!("file://{}/{name}/objects", servers.scratch)),
            ("REDIS_URL", servers.redis_url(servers.redis_port, redis_database)),
            ("SMTP_URL", "none".to_owned()),
            ("LAPSE_RETRIES", "2".to_owned()),
            ("LAPSE_RETRY_DELAY_MS", "20".to_owned()),
        ];
        let world = Self {
            database: PgPool::connect(&url("postgres", &name)).await.unwrap(),
            bus: Bus::open(&servers, &name).await,
            variables: variables.map(|(name, value)| (name.to_owned(), value)).into(),
            name,
            servers,
            redis_database,
        };
        std::fs::create_dir_all(world.objects()).unwrap();
        world.sql(tables).await;
        world.sql(GRANTS).await;
        world
    }

    /// The ledger as Lapse's own role has it, for tests of its Rust types.
    pub fn ledger(&self) -> lapse_ledger::Ledger {
        lapse_ledger::Ledger::new(self.variable("DATABASE_URL").parse().unwrap(), 2, || None)
    }

    pub fn variable(&self, name: &str) -> String {
        self.variables.iter().rfind(|(own, _)| own == name).unwrap().1.clone()
    }

    /// Sets a variable for the programs that start from now on.
    pub fn set(&mut self, variable: &str, value: impl ToString) {
        self.variables.push((variable.to_owned(), value.to_string()));
    }

    pub fn undo_set(&mut self) {
        self.variables.pop();
    }

    /// Writes a scratch file, and gives its path.
    pub fn file(&self, name: &str, contents: impl AsRef<[u8]>) -> String {
        let folder = PathBuf::from(&self.servers.scratch).join(&self.name);
        std::fs::create_dir_all(&folder).unwrap();
        std::fs::write(folder.join(name), contents).unwrap();
        folder.join(name).to_str().unwrap().to_owned()
    }

    pub async fn sql(&self, sql: &str) {
        sqlx::raw_sql(AssertSqlSafe(sql)).execute(&self.database).await.unwrap();
    }

    /// The values of `SELECT {query}`, sorted and separated by spaces. NULL is `-`.
    pub async fn list(&self, query: &str) -> String {
        let sql = format!(
            "SELECT coalesce(string_agg(coalesce(value::text, '-'), ' ' ORDER BY value), '')
             FROM (SELECT {query}) found (value)"
        );
        sqlx::query_scalar(AssertSqlSafe(sql)).fetch_one(&self.database).await.unwrap()
    }

    pub async fn ids(&self, rows: &str) -> String {
        self.list(&format!("id FROM {rows}")).await
    }

    pub async fn count(&self, rows: &str) -> i64 {
        self.list(&format!("count(*) FROM {rows}")).await.parse().unwrap()
    }

    /// Waits until `SELECT {condition}` is true.
    pub async fn until(&self, condition: &str) {
        eventually(condition, async || (self.list(condition).await == "true").then_some(())).await;
    }

    /// Waits until every run has ended or waits for something that no timer brings.
    pub async fn settle(&self) {
        self.until("NOT EXISTS (SELECT FROM lapse.runs WHERE wake_at IS NOT NULL)").await;
    }

    /// Runs SQL as an application would that is no superuser, and gives the error if there is one.
    pub async fn as_application(&self, sql: &str) -> Result<(), String> {
        let mut tx = self.database.begin().await.unwrap();
        let sql = format!("SET LOCAL ROLE application; {sql}");
        let done = sqlx::raw_sql(AssertSqlSafe(sql)).execute(&mut *tx).await;
        done.map_err(|error| error.to_string())?;
        tx.commit().await.map_err(|error| error.to_string())
    }

    /// A transaction of the application's that has run this, and keeps its locks until it is dropped.
    pub async fn keep_open(&self, sql: &str) -> sqlx::PgTransaction<'static> {
        let mut tx = self.database.begin().await.unwrap();
        sqlx::raw_sql(AssertSqlSafe(sql)).execute(&mut *tx).await.unwrap();
        tx
    }

    /// Every row of the application, to show that nothing changed.
    pub async fn all_rows(&self) -> String {
        let others = "^(pg_|information_schema|lapse|_timescaledb)";
        self.list(&format!("{TABLE_AS_TEXT} FROM pg_tables WHERE schemaname !~ '{others}'")).await
    }

    pub async fn whole_ledger(&self) -> String {
        self.list(&format!("{TABLE_AS_TEXT} FROM pg_tables WHERE schemaname = 'lapse'")).await
    }

    /// Puts Lapse's clock this far ahead of the real one.
    pub async fn move_clock(&self, interval: &str) {
        self.set_clock(&format!("now() + interval '{interval}'")).await;
    }

    pub async fn stop_clock_at(&self, time: &str) {
        self.set_clock(&format!("timestamptz '{time}'")).await;
    }

    pub async fn set_clock(&self, expression: &str) {
        self.sql(&format!(
            "CREATE OR REPLACE FUNCTION lapse.now() RETURNS timestamptz LANGUAGE sql STABLE
             AS $$ SELECT {expression} $$"
        ))
        .await;
    }
}

impl Drop for World {
    /// Idle quorum queues would slow the broker down for the tests that follow.
    fn drop(&mut self) {
        let clean = || {
            let runtime = tokio::runtime::Runtime::new().unwrap();
            runtime.block_on(Bus::delete_queues(&self.servers, &self.name));
        };
        std::thread::scope(|scope| drop(scope.spawn(clean).join()));
    }
}
