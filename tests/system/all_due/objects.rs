//! Objects in a bucket or a directory go with their rows.

use aws_sdk_s3::types::{ObjectLockLegalHold, ObjectLockLegalHoldStatus};

use crate::support::*;

const TABLES: &str = "
    CREATE TABLE teams (id text PRIMARY KEY);
    CREATE TABLE people (id integer PRIMARY KEY, team text REFERENCES teams, photo text);
    CREATE TABLE albums (id integer PRIMARY KEY, person integer REFERENCES people);
    CREATE TABLE uploads (id integer PRIMARY KEY, album integer REFERENCES albums, key text,
                          thumbnails text[], created_at timestamptz DEFAULT now() - interval '2 years');
    CREATE TABLE bills (id integer PRIMARY KEY, team text, pdf text);
    INSERT INTO teams VALUES ('1'), ('10');
    INSERT INTO people VALUES (1, '1', NULL), (10, '10', NULL);
    INSERT INTO albums VALUES (1, 1), (10, 10)";

const POLICY: &str = r#"
    format = 1
    account = { dataset = "people", grace = "0 days", prefix = "p/{id}/" }
    workspace = { dataset = "teams", grace = "0 days", prefix = "t/{id}/" }
    jobs.purge = { schedule = "daily", delete = ["uploads"] }
    jobs.erase = { schedule = "daily", erase = "accounts" }
    [datasets]
    teams = {}
    albums.links = [{ column = "person", to = "people", on_delete = "delete" }]
    bills = { files = ["pdf"], links = [{ column = "team", to = "teams", on_delete = "keep" }] }
    [datasets.people]
    links = [{ column = "team", to = "teams", on_delete = "delete" }]
    files = ["photo"]
    anonymize = { photo = { value = "default.png" } }
    clearable = ["photo"]
    deletable_by = ["user"]
    [datasets.uploads]
    links = [{ column = "album", to = "albums", on_delete = "delete" }]
    files = ["key", "thumbnails"]
    clock = "created_at"
    delete_after = "1 year""#;

/// Each upload is an album and a key. They get ids from 1, and are past their period.
async fn with_uploads(uploads: &[(i32, &str)]) -> World {
    let world = World::new(TABLES, POLICY).await;
    for ((album, key), id) in uploads.iter().zip(1..) {
        let insert = sqlx::query("INSERT INTO uploads (id, album, key) VALUES ($1, $2, $3)");
        insert.bind(id).bind(album).bind(key).execute(&world.database).await.unwrap();
    }
    world
}

#[tokio::test]
async fn every_version_and_delete_marker_goes_and_a_missing_object_stops_nothing() {
    let mut world = with_uploads(&[(1, "a"), (1, "b &<é>"), (1, "missing"), (1, "a.new")]).await;
    let bucket = world.bucket(true, false).await;
    world.sql("UPDATE uploads SET created_at = now() WHERE key = 'a.new'").await;
    world.sql("UPDATE uploads SET thumbnails = '{small,NULL,\"\"}' WHERE key = 'a'").await;
    // More versions of one key than one listing has.
    for key in ["a"; 103].into_iter().chain(["b &<é>", "a.new", "a.new", "small"]) {
        bucket.put(key, "").await;
    }
    bucket.client.delete_object().bucket(&bucket.name).key("b &<é>").send().await.unwrap();
    let _workers = world.start_each();

    let completed = world.run_job("purge").await;

    assert_eq!(bucket.versions().await, "a.new a.new");
    assert_eq!(completed["files_waiting"], 0);
    assert_eq!(world.count("lapse.objects").await, 0);
}

#[tokio::test]
async fn a_prefix_takes_no_neighbour_and_nothing_that_a_kept_row_names() {
    for store in ["directory", "plain", "versioned"] {
        let mut world = with_uploads(&[]).await;
        world.sql("INSERT INTO bills VALUES (1, '1', 't/1/bill.pdf')").await;
        let keys = ["p/1/a", "p/10/a", "t/1/a", "t/1/b/c", "t/1/bill.pdf", "t/10/a", "t/1x"];
        let bucket = if store == "directory" {
            None
        } else {
            Some(world.bucket(store == "versioned", false).await)
        };
        world.put_files(keys);
        if let Some(bucket) = &bucket {
            for key in keys.into_iter().chain(["t/1/", "../t/1/a"]) {
                bucket.put(&format!("root/{key}").replace("root/../", ""), "").await;
            }
            world.set("LAPSE_OBJECT_STORE", format!("s3://{}/root", bucket.name));
        }
        let _workers = world.start_all();

        world.publish(&emergency(json!({ "workspace_id": "1" }))).await;

        world.expect("workspace.erased", json!({})).await;
        let left = "p/10/a t/1/bill.pdf t/10/a t/1x";
        match bucket {
            Some(bucket) => assert_eq!(
                bucket.versions().await,
                format!("root/{} t/1/a", left.replace(' ', " root/"))
            ),
            None => assert!(
                world.files() == left && !world.objects().join("t/1/b").exists(),
                "{}",
                world.files()
            ),
        }
    }
}

#[tokio::test]
async fn a_prefix_with_more_keys_than_one_listing_is_emptied() {
    let world = with_uploads(&[]).await;
    let keys: Vec<_> = (0..2100).map(|n| format!("p/1/{}/{n}", n % 7)).collect();
    world.put_files(keys.iter().map(String::as_str).chain(["p/10/a"]));
    let _workers = world.start_all();

    world.publish(&erase(1)).await;

    world.expect("account.erased", json!({})).await;
    assert_eq!(world.files(), "p/10/a");
    assert!(!world.objects().join("p/1").exists());
    assert_eq!(world.list("files_removed FROM lapse.subjects").await, "2100");
}

#[tokio::test]
async fn a_shared_object_stays_until_its_last_row_has_gone() {
    let world = with_uploads(&[(1, "shared"), (10, "shared"), (1, "own")]).await;
    world.put_files(["shared", "own"]);
    world.sql("UPDATE uploads SET created_at = now() WHERE album = 10").await;
    let _workers = world.start_all();

    world.run_job("purge").await;
    assert_eq!(world.files(), "shared");

    world.move_clock("13 months").await;
    world.run_job("purge").await;
    assert_eq!(world.files(), "");
}

#[tokio::test]
async fn clearing_a_column_removes_its_object_but_never_the_placeholder() {
    let world = with_uploads(&[]).await;
    world.put_files(["mine.png", "other.png", "default.png"]);
    world
        .sql("UPDATE people SET photo = CASE id WHEN 1 THEN 'mine.png' ELSE 'other.png' END")
        .await;
    let _workers = world.start_all();

    world
        .carry_out(&with(
            delete_data(user(1), json!({ "account_id": 1 })),
            "data.columns",
            json!(["photo"]),
        ))
        .await;
    assert_eq!(world.files(), "default.png other.png");

    world.publish(&erase(1)).await;
    world.expect("account.erased", json!({})).await;
    assert_eq!(world.files(), "default.png other.png");
}

#[tokio::test]
async fn a_crash_between_the_commit_and_the_store_loses_no_key() {
    let world = with_uploads(&[(1, "a"), (10, "b")]).await;
    world.put_files(["a", "b"]);
    world.sql("UPDATE uploads SET created_at = now() WHERE album = 10").await;
    // With the store away, the run comes to postpone the key after its rows have gone.
    let gate = world.close_gate("BEFORE UPDATE ON lapse.objects FOR EACH STATEMENT").await;
    let away = world.objects().with_file_name("away");
    std::fs::rename(world.objects(), &away).unwrap();
    let workers = world.start_all();
    world.publish(&timer("purge")).await;
    gate.reached().await;

    drop(workers);
    gate.open().await;
    std::fs::rename(away, world.objects()).unwrap();

    assert_eq!((world.ids("uploads").await, world.files()), ("2".to_owned(), "a b".to_owned()));
    let _workers = world.start_all();
    world.expect("job.completed", json!({ "deleted": 1 })).await;
    assert_eq!(world.files(), "b");
}

#[tokio::test]
async fn a_store_that_is_down_loses_no_key_and_delays_erased() {
    let mut world = with_uploads(&[(1, "a"), (10, "b")]).await;
    let (bucket, proxy) = (world.bucket(false, false).await, Proxy::to(world.servers.s3_port));
    world.set("AWS_ENDPOINT_URL", format!("http://127.0.0.1:{}", proxy.port));
    world.sql("UPDATE people SET photo = 'photo' WHERE id = 10").await;
    for key in ["a", "b", "p/1/c", "photo"] {
        bucket.put(key, "").await;
    }
    proxy.cut();
    let _workers = world.start_all();

    world.publish(&erase(1)).await;
    world
        .publish(&with(
            delete_data(user(10), json!({ "account_id": 10 })),
            "data.columns",
            json!(["photo"]),
        ))
        .await;

    world.until("count(*) = 3 FROM lapse.objects WHERE attempts > 1").await;
    assert_eq!(world.ids("people").await, "10");
    assert_eq!(world.unclaimed("account.erased").await + world.unclaimed("data.deleted").await, 0);
    assert_mentions(world.lapse(&["object", "list"]).succeeds(), "can't be reached");
    proxy.mend();
    world.expect("account.erased", json!({ "account_id": "1" })).await;
    world.expect("data.deleted", json!({ "account_id": "10" })).await;
    assert_eq!(bucket.versions().await, "b");
}

#[tokio::test]
async fn a_hold_or_an_order_covers_objects_whose_rows_have_gone() {
    let world = with_uploads(&[(1, "account"), (10, "album"), (10, "row")]).await;
    world.sql("INSERT INTO albums VALUES (11, 10), (12, 10); UPDATE uploads SET album = 11 WHERE key = 'row'").await;
    world
        .sql("INSERT INTO uploads (id, album, key) VALUES (4, 12, 'free'), (5, 12, 'ordered')")
        .await;
    world.put_files(["account", "album", "row", "free", "ordered"]);
    let away = world.objects().with_file_name("away");
    std::fs::rename(world.objects(), &away).unwrap();
    let _workers = world.start_all();
    assert_eq!(world.run_job("purge").await["files_waiting"], 5);
    world.deliver(&erase(1)).await;
    world.until("handed_over FROM lapse.subjects").await;

    world.deliver(&hold("account", json!({ "workspace_id": "1", "dataset": "albums" }))).await;
    world.deliver(&hold("album", rows("albums", [10]))).await;
    world.deliver(&hold("row", rows("uploads", [3]))).await;
    world.deliver(&hold("other part", json!({ "workspace_id": "10", "dataset": "bills" }))).await;
    world.deliver(&order("over", "keep_at_least", "1 year", rows("uploads", [4]))).await;
    world.deliver(&order("running", "keep_at_least", "3 years", rows("uploads", [5]))).await;
    std::fs::rename(away, world.objects()).unwrap();

    world.settle().await;
    assert_eq!(world.files(), "account album ordered row");
    world.run_job("erase").await;
    world.expect("erasure.deferred", json!({ "account_id": "1" })).await;
    world.publish(&release("account")).await;
    world.expect("account.erased", json!({ "account_id": "1" })).await;
    assert_eq!(world.files(), "album ordered row");
}

#[tokio::test]
async fn an_object_lock_refusal_inside_a_bulk_reply_is_no_success() {
    let mut world = with_uploads(&[(1, "locked"), (1, "free")]).await;
    let bucket = world.bucket(true, true).await;
    let lock = async |status| {
        let hold = ObjectLockLegalHold::builder().status(status).build();
        bucket
            .client
            .put_object_legal_hold()
            .bucket(&bucket.name)
            .key("locked")
            .legal_hold(hold)
            .send()
            .await
            .unwrap();
    };
    for key in ["locked", "free", "other"] {
        bucket.put(key, "").await;
    }
    lock(ObjectLockLegalHoldStatus::On).await;
    let workers = world.start_all();

    world.publish(&erase(1)).await;

    workers.logged("an object stays", 2).await;
    assert_eq!(bucket.versions().await, "locked other");
    assert_eq!(world.unclaimed("account.erased").await, 0);
    assert_mentions(
        &world.lapse_json(&["object", "list"])[0]["last_error"],
        "the object store answered",
    );
    lock(ObjectLockLegalHoldStatus::Off).await;
    world.expect("account.erased", json!({})).await;
    assert_eq!(bucket.versions().await, "other");
    assert!(!workers.output().contains("locked"), "a key can name a person");
}

#[tokio::test]
async fn no_key_or_prefix_reaches_outside_its_root_and_each_refusal_needs_a_person() {
    let world = with_uploads(&[]).await;
    let outside = world.file("outside", "not Lapse's");
    std::os::unix::fs::symlink(world.objects().parent().unwrap(), world.objects().join("link"))
        .unwrap();
    world.put_files(["t/1/a/b", "t/10/a"]);
    std::os::unix::fs::symlink("10", world.objects().join("t/alias")).unwrap();
    world.sql("INSERT INTO teams VALUES ('1/a'), ('..'), ('alias')").await;
    for (key, id) in
        ["../outside", &outside, "link/outside", "https://example.com/a"].into_iter().zip(1..)
    {
        world.sql(&format!("INSERT INTO uploads (id, album, key) VALUES ({id}, 1, '{key}')")).await;
    }
    let _workers = world.start_all();

    world.publish(&erase(1)).await;
    for team in ["1/a", "..", "alias"] {
        world.publish(&emergency(json!({ "workspace_id": team }))).await;
    }

    world.until("count(*) = 7 FROM lapse.objects WHERE attempts > 0").await;
    assert!(std::fs::exists(&outside).unwrap());
    assert_eq!(world.files(), "link t/1/a/b t/10/a t/alias");
    assert_eq!(
        world.unclaimed("account.erased").await + world.unclaimed("workspace.erased").await,
        0
    );
    // The account's own folder, which is empty, may be passing through the queue.
    for id in world.ids("lapse.objects WHERE attempts > 0").await.split(' ') {
        world.lapse(&["object", "dismiss", id, "--reason", "removed by hand"]).succeeds();
    }
    world.expect("account.erased", json!({})).await;
    assert_mentions(world.lapse(&["receipt", "account", "1"]).succeeds(), "\"dismissed\": 4");
}

#[tokio::test]
async fn a_worker_needs_the_stores_that_the_policy_uses() {
    let mut world = World::covis().await;
    for (variable, value) in [
        ("LAPSE_OBJECT_STORE", ""),
        ("LAPSE_OBJECT_STORE", "gs://hunter2"),
        ("LAPSE_OBJECT_STORE", "s3://bucket/../hunter2"),
        ("REDIS_URL", ""),
        ("REDIS_URL", "http://:hunter2@127.0.0.1"),
    ] {
        world.set(variable, value);
        assert!(!world.run("lapse-timers", &[]).fails(2, variable).errors().contains("hunter2"));
        world.undo_set();
    }
}
