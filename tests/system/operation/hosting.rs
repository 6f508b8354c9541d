//! Databases as they are hosted and addressed.

use crate::support::*;

#[tokio::test]
async fn the_ledger_works_under_a_publication_for_all_tables() {
    let world = World::chat().await;
    world.sql("CREATE PUBLICATION everything FOR ALL TABLES").await;
    let unidentified =
        "relname FROM pg_class WHERE relnamespace = 'lapse'::regnamespace AND relkind = 'r'
        AND relreplident <> 'f' AND oid NOT IN (SELECT indrelid FROM pg_index WHERE indisprimary)";
    assert_eq!(world.list(unidentified).await, "");
    let _workers = world.start_all();
    for event in
        [hold("a", json!({ "account_id": 2 })), release("a"), hold("b", json!({ "account_id": 3 }))]
    {
        world.deliver(&event).await;
    }
    for command in ["pause", "resume"] {
        world.lapse(&[command]).succeeds();
    }
    world.erase_now(2).await;
    world.run_job("purge-chat-history").await;
    assert_eq!(world.ids(OLD_MESSAGES).await, "311");
}

#[tokio::test]
async fn urls_as_frameworks_and_hosts_write_them_work() {
    let mut world = World::chat().await;
    let Servers { postgres_port: port, scratch, password, ca_file, .. } = world.servers.clone();
    let (name, plain) =
        (world.name.clone(), world.servers.database_url("lapse", port, &world.name));
    let amqp = world.servers.amqp_url("amqp", world.servers.amqp_port);
    for (variable, url) in [
        ("DATABASE_URL", format!("{plain}?connect_timeout=10&channel_binding=prefer&keepalives=1")),
        ("DATABASE_URL", format!("{plain}?schema=public&connection_limit=5&pgbouncer=true")),
        ("DATABASE_URL", plain.replace("postgres:", "postgresql+psycopg2:")),
        ("DATABASE_URL", format!("{plain}?statement-cache-capacity=0")),
        ("DATABASE_URL", format!("{plain}?ssl=true&sslrootcert={ca_file}")),
        (
            "DATABASE_URL",
            format!("postgresql://lapse:{password}@/{name}?host={scratch}/postgres&port={port}"),
        ),
        ("AMQP_URL", format!("{amqp}/")),
        ("AMQP_URL", format!("{amqp}/%2f?heartbeat=30")),
    ] {
        world.set(variable, &url);
        world
            .set_up(&format!("# {}\n{}", url.len(), CHAT_POLICY.replace("24 months", "25 months")))
            .succeeds();
        assert_mentions(world.lapse(&["plan", "account", "1"]).succeeds(), "chat_messages");
        world.undo_set();
    }
}

#[tokio::test]
async fn no_wish_for_more_security_is_dropped_in_silence() {
    let mut world = World::chat().await;
    let servers = world.servers.clone();
    let database = servers.database_url("lapse", servers.postgres_port, &world.name);
    let other_authority = format!("{}/server.pem", servers.scratch);
    for (variable, url, code, cause) in [
        (
            "DATABASE_URL",
            format!("{database}?sslmode=require&channel_binding=require"),
            2,
            "`channel_binding`",
        ),
        ("DATABASE_URL", format!("{database}?ssl=true"), 1, "certificate"),
        (
            "DATABASE_URL",
            format!("{database}?sslmode=require&sslrootcert={other_authority}"),
            1,
            "certificate",
        ),
        ("AMQP_URL", servers.amqp_url("amqp", servers.amqp_port) + "?ssl=true", 2, "amqps://"),
        (
            "AMQP_URL",
            servers.amqp_url("amqps", servers.amqps_port) + "?certfile=a.pem",
            1,
            "are ignored",
        ),
        (
            "REDIS_URL",
            servers.redis_url(servers.redis_port, 0) + "?ssl_cert_reqs=required",
            2,
            "rediss://",
        ),
    ] {
        world.set(variable, url);
        world.run("lapse-accounts", &[]).fails(code, variable).fails(code, cause);
        world.undo_set();
    }
    world.set("PGCHANNELBINDING", "require");
    assert_mentions(world.lapse(&["job", "list"]).errors(), "PGCHANNELBINDING is ignored");
}

#[tokio::test]
async fn a_schema_in_the_url_says_whose_tables_are_meant() {
    let tables = r#"CREATE SCHEMA "My's App"; CREATE TABLE "My's App".users (id integer PRIMARY KEY);
        CREATE TABLE users (id integer PRIMARY KEY);
        INSERT INTO users VALUES (1); INSERT INTO "My's App".users VALUES (1), (2)"#;
    let mut world = World::before_setup(tables).await;
    let url = world.servers.database_url("lapse", world.servers.pooler_port, &world.name);
    world.set("DATABASE_URL", format!("{url}?schema=My%27s%20App"));
    let policy = "format = 1\naccount = { dataset = 'users', grace = '1 day' }\ndatasets.users = {}
                  ignore = { 'public.users' = 'another application' }";
    world.set_up(policy).succeeds();
    let _workers = world.start_all();
    world.erase_now(1).await;
    assert_eq!([world.ids(r#""My's App".users"#).await, world.ids("users").await], ["2", "1"]);
}

#[tokio::test]
async fn the_documented_grants_work_for_an_admin_who_is_no_superuser() {
    let mut world = World::before_setup("").await;
    let (name, password) = (world.name.clone(), world.servers.password.clone());
    let manual = include_str!("../../../docs/deployment.md");
    let grants = manual.split("```sql\n").nth(1).unwrap().split("```").next().unwrap();
    let grants = grants.replace("lapse", &name).replace(&format!("SCHEMA {name}"), "SCHEMA lapse");
    world
        .sql(&format!(
            "DROP SCHEMA lapse; CREATE ROLE {name}_admin LOGIN CREATEROLE PASSWORD '{password}';
             ALTER DATABASE {name} OWNER TO {name}_admin; ALTER SCHEMA public OWNER TO {name}_admin"
        ))
        .await;
    let url = |role: &str| world.servers.database_url(role, world.servers.postgres_port, &name);
    let (admin, own) = (url(&format!("{name}_admin")), url(&name));
    let admin = sqlx::PgPool::connect(&admin).await.unwrap();
    // The grants come first, and so have to cover tables that a later migration adds.
    let sql = format!("{}; {CHAT_TABLES}", grants.replace("secret", &password));
    sqlx::raw_sql(sqlx::AssertSqlSafe(sql)).execute(&admin).await.unwrap();

    world.set("DATABASE_URL", own + "?sslmode=disable");
    world.set_up(&format!("guard = true\n{CHAT_POLICY}")).succeeds();
    let _workers = world.start_all();
    world.erase_now(2).await;
    assert_eq!(world.ids("chat_threads").await, "11 31 41 42 52");
}
