//! What the servers' and formats' own documents say.

use base64::prelude::{BASE64_STANDARD, Engine};

use crate::support::*;

const USERS: &str = "CREATE TABLE users (id int PRIMARY KEY, email text, name text); INSERT INTO users SELECT generate_series(1, 3);";

async fn findings(tables: &str, policy: &str) -> String {
    let world = World::before_setup(&format!("{USERS} {tables}")).await;
    world.lapse(&["check", &world.file("policy.toml", policy)]).errors()
}

#[tokio::test]
async fn check_warns_of_what_a_publication_would_break() {
    let policy = small_policy("", &[plain("users")]);
    for (publication, words) in [
        ("FOR ALL TABLES", "the publication p"),
        ("FOR TABLE users WHERE (name <> '')", "by a column outside its replica identity"),
        ("FOR TABLE users (name)", "leaves out a column of the replica identity"),
    ] {
        assert_mentions(
            findings(&format!("CREATE PUBLICATION p {publication}"), &policy).await,
            words,
        );
    }
    let harmless = "CREATE PUBLICATION p FOR TABLE users WHERE (id > 1); CREATE PUBLICATION q FOR TABLE users (name) WITH (publish = 'insert')";
    assert!(!findings(harmless, &policy).await.contains("publication"));
}

#[tokio::test]
async fn check_warns_of_a_schedule_that_never_fires() {
    let with = async |line| {
        findings("", &small_policy("", &[plain("users")]).replace("daily", line)).await
    };
    assert_mentions(with("0 3 31 4,6 *").await, "this time never comes");
    assert!(!with("0 3 29 2 *").await.contains("never"));
}

#[tokio::test]
async fn json_that_jsonb_would_refuse_stops_no_erasure_and_no_extract() {
    let tables = format!(
        r#"{USERS} CREATE TABLE log (id int PRIMARY KEY, body json);
        INSERT INTO log VALUES (1, '{{"user": 1, "text": "\u0000"}}'), (2, '{{"user": 2, "text": "a\u0000b \ud83d \\u0000 \ud83d\ude00"}}'), (3, '{{"user": "1\u0000"}}')"#
    );
    let (world, _workers) = World::small(
        &tables,
        "",
        &[plain("users"), dataset("log", &["body users delete path = 'user'"], "")],
    )
    .await;

    world.erase_now(1).await;

    assert_eq!(world.ids("log").await, "2 3");
    assert_eq!(
        world.extract("2").rows("log")[0]["body"]["text"],
        "a\u{1a}b \u{1a} \\u0000 \u{1f600}"
    );
}

#[tokio::test]
async fn a_trigger_keeps_its_own_row_security_and_lapse_still_refuses_hidden_rows() {
    let tables = format!("{USERS} CREATE TABLE notes (id int PRIMARY KEY, user_id int); CREATE TABLE totals (n int); INSERT INTO totals VALUES (3);
        ALTER TABLE totals ENABLE ROW LEVEL SECURITY; CREATE POLICY open ON totals USING (true);
        CREATE FUNCTION count_down() RETURNS trigger SECURITY DEFINER LANGUAGE plpgsql AS 'BEGIN UPDATE totals SET n = n - 1; RETURN NULL; END';
        ALTER FUNCTION count_down OWNER TO application;
        CREATE CONSTRAINT TRIGGER count_down AFTER DELETE ON users INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION count_down()");
    let datasets = [plain("users"), dataset("notes", &["user_id users delete"], "")];
    let keys = "ignore.totals = 'counts'\naccept.unfinished.totals = 'counts'";
    let (world, _workers) = World::small(&tables, keys, &datasets).await;

    world.erase_now(1).await;

    assert_eq!([world.ids("users").await, world.list("n FROM totals").await], ["2 3", "2"]);
    world.sql("INSERT INTO notes VALUES (2, 2); ALTER TABLE notes ENABLE ROW LEVEL SECURITY").await;
    world.publish(&erase(2)).await;
    assert_mentions(world.dead_letter("timers").await.reason(), "row-level security");
    assert_eq!(world.ids("users").await, "2 3");
}

#[tokio::test]
async fn a_role_that_cannot_install_the_guard_is_told_what_to_grant() {
    let world = World::before_setup(USERS).await;
    world.sql("REVOKE TRIGGER ON users FROM lapse").await;

    world
        .set_up(&small_policy("", &[plain("users")]))
        .fails(1, "error: Lapse's role can't put the guard's triggers on");
}

#[tokio::test]
async fn a_cloudevent_may_have_its_data_in_base64() {
    let (world, _workers) = World::small(USERS, "", &[plain("users")]).await;
    let encoded = |mut event: Value| {
        let data = event.as_object_mut().unwrap().remove("data").unwrap();
        with(event, "data_base64", json!(BASE64_STANDARD.encode(data.to_string())))
    };

    world.publish(&encoded(hold("case", json!({ "account_id": 1 })))).await;
    world
        .publish(&encoded(with(
            hold("bad", json!({ "account_id": 2 })),
            "data.reason",
            json!(null),
        )))
        .await;

    world.expect("hold.confirmed", json!({ "hold_id": "case" })).await;
    world.dead_letters("holds", 1).await;
    assert_eq!(world.list("row_id FROM lapse.hold_targets").await, "1 2");
    world.publish(&with(encoded(request(3)), "data_base64", json!("no!"))).await;
    assert_mentions(world.dead_letter("accounts").await.reason(), "`data_base64` is not Base64");
    world.publish(&with(encoded(request(3)), "data", request(2)["data"].take())).await;
    assert_mentions(world.dead_letter("accounts").await.reason(), "both");
}

#[tokio::test]
async fn an_extract_unpacks_whatever_its_keys_and_an_erasure_takes_all_that_the_store_lists() {
    let long = format!("u/1/{}.txt", "10:00:00".repeat(28));
    let keys =
        ["u/1/photo", "u/1/photo/thumb.jpg", "u/1/Photo", "u/1/Icon\r", "u/1/http://a", &long];
    let mut world = World::before_setup(USERS).await;
    let bucket = world.bucket(false, false).await;
    for key in keys.iter().chain(&["u/10/other"]) {
        bucket.put(key, key).await;
    }
    world.set_up(&small_policy("account.prefix = 'u/{id}/'", &[plain("users")])).succeeds();
    let _workers = world.start_all();

    let copy = world.extract("1");

    for (name, bytes) in &copy.entries {
        let path = world.objects().join(name.to_lowercase());
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(path, bytes).unwrap();
    }
    assert_eq!(
        world.files().split(' ').filter(|name| name.starts_with("files/")).count(),
        keys.len()
    );
    world.erase_now(1).await;
    assert_eq!(bucket.versions().await, "u/10/other");
}

#[tokio::test]
async fn mail_has_a_mime_version_and_reaches_an_international_domain() {
    let keys = "mail = { from = 'p@example.org', product = 'P', address = 'email' }";
    let tables = format!("{USERS} UPDATE users SET email = 'alder@bücher.example' WHERE id = 1");
    let (mut world, smtp) =
        (World::new(&tables, &small_policy(keys, &[plain("users")])).await, Smtp::start());
    world.set("SMTP_URL", format!("smtp://127.0.0.1:{}", smtp.port));
    let _workers = world.start_all();

    world.publish(&request(1)).await;

    let mail = smtp.take(1).await.remove(0);
    assert_mentions(mail.recipients, "alder@xn--bcher-kva.example");
    assert_mentions(mail.header_names.join(" ").to_lowercase(), "mime-version");
}

#[tokio::test]
async fn the_stores_credentials_may_come_from_a_process() {
    let mut world = World::before_setup(USERS).await;
    let bucket = world.bucket(false, false).await;
    bucket.put("u/1/a", "a").await;
    let answer =
        json!({ "Version": 1, "AccessKeyId": "lapse", "SecretAccessKey": world.servers.password });
    let config = format!(
        "[default]\ncredential_process = /bin/cat {}",
        world.file("answer", answer.to_string())
    );
    world.variables.retain(|(name, _)| !name.contains("ACCESS_KEY"));
    world.set("AWS_CONFIG_FILE", world.file("config", config));
    world.set("PATH", "/bin:/usr/bin");
    world.set("LAPSE_S3_ADDRESSING", "path");
    world.set_up(&small_policy("account.prefix = 'u/{id}/'", &[plain("users")])).succeeds();

    assert_mentions(world.extract("1").files(), "u/1/a");

    world.set("LAPSE_S3_ADDRESSING", "sideways");
    world.run("lapse-timers", &[]).fails(2, "LAPSE_S3_ADDRESSING");
}

#[tokio::test]
async fn the_service_name_of_the_resource_attributes_stands() {
    let (mut world, collector) = (World::chat().await, Collector::start());
    world.set("OTEL_EXPORTER_OTLP_ENDPOINT", &collector.url);
    world.set("OTEL_RESOURCE_ATTRIBUTES", "team=privacy,service.name=retention");
    let mut worker = world.start("accounts");

    world.deliver(&request(1)).await;
    worker.terminate();
    worker.exit_code().await;

    assert_mentions(collector.resources(), "\"retention\"");
    assert!(!collector.resources().contains("lapse-accounts"));
}
