//! Folders that are named after rows, URLs in place of keys, and large objects.

use super::*;

async fn pics(columns: &str, values: &str, keys: (&str, &str)) -> (World, Process) {
    let tables = format!(
        "{PEOPLE} CREATE TABLE pics (id bigint PRIMARY KEY, user_id int REFERENCES users, {columns}); INSERT INTO pics VALUES {values};"
    );
    World::small(&tables, keys.0, &[people(), dataset("pics", &["user_id users delete"], keys.1)])
        .await
}

/// Asks for an erasure that an object must keep open, and gives what `lapse object list` says.
async fn stuck(world: &World, account: i64) -> String {
    world.publish(&erase(account)).await;
    world.until("EXISTS (SELECT FROM lapse.objects WHERE attempts > 1)").await;
    assert_eq!(
        world.list(&format!("state FROM lapse.subjects WHERE id = '{account}'")).await,
        "erasing"
    );
    world.lapse(&["object", "list"]).succeeds()
}

#[tokio::test]
async fn a_folder_goes_with_its_row_however_that_goes() {
    let keys =
        format!("folders = ['previews/{{id}}/', 'u/{{user_id}}/p-{{id}}/']\n{YEARLY}{ON_REQUEST}");
    let values = format!(
        "(5, 1, now()), (50, 2, now()), (6, 2, {OLD}), (7, 2, now()), (9000000000000000000, NULL, {OLD})"
    );
    let (world, _workers) = pics("at timestamptz", &values, ("", &keys)).await;
    world.put_files([
        "previews/5/64.jpg",
        "previews/5/x/256.jpg",
        "previews/50/a",
        "previews/5.jpg",
        "previews/6/a",
        "previews/7/a",
    ]);
    world.put_files(["u/1/p-5/a", "u/1/p-55/a", "u/2/p-6/a", "previews/9000000000000000000/a"]);

    world.run_job("purge").await;
    world.erase_as_planned("1").await;
    world.delete_rows("pics", &[7]).await;

    assert_eq!(world.files(), "previews/5.jpg previews/50/a u/1/p-55/a");
    assert_eq!(world.receipt("account", "1")["files"]["removed"], 3);
}

#[tokio::test]
async fn a_folder_stays_while_another_row_has_it_and_no_value_leads_into_anothers() {
    let values = "(1, 1, 'same', 'a'), (2, 2, 'same', 'a/b'), (3, 1, '', NULL), (4, 1, NULL, ''), (5, 3, 'own/x', NULL), (6, NULL, 'own', '/')";
    let (world, _workers) = pics(
        "hash text, key text",
        values,
        ("", "files = ['key']\nfolders = ['h/{hash}/', 'v/{key}/']"),
    )
    .await;
    world.put_files(["h/same/1", "h/own/x/1", "v/a/1", "v/a/b/1"]);

    world.erase_account("1").await;
    assert_eq!(world.files(), "h/own/x/1 h/same/1 v/a/b/1");
    world.erase_account("2").await;
    assert_mentions(stuck(&world, 3).await, "the key is refused");

    assert_eq!(world.files(), "h/own/x/1");
}

#[tokio::test]
async fn a_shell_loses_its_folder_but_not_that_of_a_record_inside_it() {
    let users = people() + "folders = ['u/{id}/']\n";
    let (world, _workers) = World::small(
        &format!("{PEOPLE}{BILLS}"),
        "",
        &[users, kept_bills() + "folders = ['u/{user_id}/bills/{id}/']\n"],
    )
    .await;
    world.put_files(["u/1/me.png", "u/1/bills/1/a.pdf", "u/1/bills/2/a.pdf", "u/2/me.png"]);

    world.erase_as_planned("1").await;

    assert_eq!(world.files(), "u/1/bills/1/a.pdf u/2/me.png");
}

#[tokio::test]
async fn a_hold_that_comes_after_the_row_has_gone_covers_its_folder() {
    let (world, _workers) = pics("at date", "(5, 1), (6, 2)", ("", "folders = ['p/{id}/']")).await;
    world.put_files(["p/5/a", "p/6/a"]);
    world.toggle_store();
    stuck(&world, 1).await;
    world.deliver(&hold("case", rows("pics", [5]))).await;
    world.toggle_store();
    world.run_job("accounts").await;
    assert_eq!(world.files(), "p/5/a p/6/a");

    world.release_for("1").await;

    assert_eq!(world.files(), "p/6/a");
}

#[tokio::test]
async fn a_folder_in_a_files_column_is_no_success_until_it_is_empty() {
    let (world, _workers) =
        pics("key text", "(5, 1, 'p/5/'), (6, 2, 'p/6'), (7, 3, 'p/7/')", ("", "files = ['key']"))
            .await;
    world.put_files(["p/5/a", "p/6/a", "p/7/a", "p/70/a"]);
    assert_mentions(stuck(&world, 1).await, "names a folder");
    assert_eq!(world.files(), "p/5/a p/6/a p/7/a p/70/a");
    std::fs::remove_file(world.objects().join("p/5/a")).unwrap();
    world.expect("account.erased", json!({ "account_id": "1" })).await;
    stuck(&world, 2).await;

    world
        .set_up(&small_policy(
            "",
            &[
                people(),
                dataset("pics", &["user_id users delete"], "files = ['key']\nfolders = ['{key}/']"),
            ],
        ))
        .succeeds();
    world.erase_account("3").await;

    assert_eq!(world.files(), "p/6/a p/70/a");
}

#[tokio::test]
async fn own_urls_are_decoded_and_foreign_ones_are_left_alone() {
    let own = [
        ("https://cdn.example.org/2/m%C3%A9.png?v=3#top", "2/mé.png"),
        ("HTTP://CDN.example.org:80/Upper", "Upper"),
        ("//cdn.example.org/a+b", "a+b"),
        ("https://cdn.example.org/100%25%2541", "100%%41"),
        ("https://cdn.example.org/media/deep", "deep"),
        ("/uploads/local%20one", "local one"),
        ("s3://bucket/direct", "direct"),
        ("plain%20key", "plain%20key"),
    ];
    let foreign = [
        "https://other.example.org/a.png",
        "https://cdn.example.org.evil.example/a.png",
        "https://cdn.example.org@evil.example/a.png",
        "s3://bucket2/a.png",
        "data:image/png;base64,AAAA",
        "https://cdn.example.org/",
        "https://cdn.example.org/shared?x",
        "default.png",
    ];
    let urls = own.iter().map(|(url, _)| url).chain(&foreign).zip(10..);
    let values = String::from_iter(urls.map(|(url, id)| format!(", ({id}, 1, '{url}', NULL)")));
    let values = format!(
        "(1, 2, NULL, '{{//cdn.example.org/%73hared}}'), (2, 3, 'https://cdn.example.org/%ff%', NULL), (3, 3, 'https://cdn.example.org/%2e%2e/a.png', NULL){values}"
    );
    let bases = "object_urls = ['https://cdn.example.org/', 'https://cdn.example.org/media/', '/uploads/', 's3://bucket/']";
    let keys =
        "files = ['url', 'more']\nanonymize.url.value = 'https://cdn.example.org/default.png'";
    let (world, _workers) = pics("url text, more text[]", &values, (bases, keys)).await;
    world.put_files(own.iter().map(|(_, key)| *key).chain([
        "a b",
        "a.png",
        "default.png",
        "shared",
    ]));
    world
        .sql(
            &world
                .lapse(&[
                    "check",
                    "--indexes",
                    &format!("{}/{}/policy.toml", world.servers.scratch, world.name),
                ])
                .succeeds()
                .replace("CONCURRENTLY", ""),
        )
        .await;
    world.as_application("UPDATE pics SET url = url || '' WHERE id = 10").await.unwrap();
    assert!(!world.findings().contains("no index"));

    world.erase_account("1").await;
    assert_eq!(world.files(), "a b a.png default.png shared");
    world.erase_account("2").await;
    assert_mentions(stuck(&world, 3).await, "it is a URL");

    assert_eq!(
        (world.files(), world.count("lapse.objects").await),
        ("a b a.png default.png".to_owned(), 2)
    );
}

#[tokio::test]
async fn a_large_object_is_unlinked_with_the_last_row_that_has_it_and_needs_no_store() {
    let tables = format!(
        "{PEOPLE} CREATE DOMAIN lo AS oid; CREATE TABLE scans (id int PRIMARY KEY, user_id int REFERENCES users, body lo, pages oid[], at timestamptz);
         SELECT lo_from_bytea(n, 'x') FROM generate_series(101, 107) n;
         DO $$ BEGIN FOR n IN 101..106 LOOP EXECUTE format('ALTER LARGE OBJECT %s OWNER TO lapse', n); END LOOP; END $$;
         INSERT INTO scans VALUES (1, 1, 101, '{{102,103,999}}', now()), (2, 2, 103, NULL, now()), (3, 2, 104, NULL, {OLD}), (4, 3, 107, NULL, now()), (5, NULL, 105, NULL, now())"
    );
    let keys = format!("files = ['body', 'pages']\nclearable = ['body']\n{YEARLY}{ON_REQUEST}");
    let mut world = World::new(
        &tables,
        &small_policy("", &[people(), dataset("scans", &["user_id users delete"], &keys)]),
    )
    .await;
    world.variables.retain(|(name, _)| name != "LAPSE_OBJECT_STORE");
    let (_workers, objects) = (world.start_all(), "oid FROM pg_largeobject_metadata");
    assert!(!world.findings().contains("large objects"));

    world.erase_account("1").await;
    assert_eq!(world.list(objects).await, "103 104 105 106 107");
    world.run_job("purge").await;
    world.clear_column("scans", 5, "body").await;
    assert_mentions(stuck(&world, 3).await, "only its owner may unlink");
    world.sql("ALTER LARGE OBJECT 107 OWNER TO lapse").await;
    world.expect("account.erased", json!({ "account_id": "3" })).await;

    assert_eq!(world.list(objects).await, "103 106");
}

#[tokio::test]
async fn a_file_goes_when_an_expression_or_a_trigger_takes_its_key_from_the_row() {
    let tables = format!(
        "{PEOPLE} CREATE TABLE cards (id int PRIMARY KEY, user_id int REFERENCES users, slug text, scan text, logo text,
             page text GENERATED ALWAYS AS (slug || '.html') STORED); INSERT INTO cards VALUES (1, 1, 'a', 'a.pdf', 'a.png'), (2, 2, 'b', 'b.pdf', 'b.png');
         CREATE FUNCTION tidy() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN NEW.scan := NULL; NEW.logo := OLD.logo; RETURN NEW; END $$;
         CREATE TRIGGER tidy BEFORE UPDATE ON cards FOR EACH ROW EXECUTE FUNCTION tidy()"
    );
    let cards = dataset(
        "cards",
        &["user_id users anonymize"],
        "anonymize.slug = 'null'\nfiles = ['page', 'scan', 'logo']",
    );
    let (world, _workers) = World::small(&tables, "", &[people(), cards]).await;
    world.put_files(["a.html", "a.pdf", "a.png", "b.html", "b.pdf", "b.png"]);

    world.erase_account("1").await;

    assert_eq!(world.files(), "a.png b.html b.pdf b.png");
}

#[tokio::test]
async fn on_s3_so_is_a_folder_without_its_slash_and_a_rows_own_is_emptied() {
    let tables = format!(
        "{PEOPLE} CREATE TABLE pics (id int PRIMARY KEY, user_id int REFERENCES users, key text);
         INSERT INTO pics SELECT n, 1, 'p/' || n FROM generate_series(1, 7) n; INSERT INTO pics VALUES (8, 2, 'p/8'), (80, 3, NULL)"
    );
    let pics = dataset("pics", &["user_id users delete"], "files = ['key']\nfolders = ['v/{id}/']");
    let mut world = World::new(&tables, &small_policy("", &[people(), pics])).await;
    let store = OddStore::start(
        Habit::NeedsMd5,
        &[
            "p/1/a", "p/2/a", "p/3/a", "p/4/a", "p/5/a", "p/6/a", "p/7", "p/8", "p/80/a", "v/8/a",
            "v/80/a",
        ],
    );
    world.use_s3(&store.url);
    let _workers = world.start_all();

    world.erase_account("2").await;
    assert_mentions(stuck(&world, 1).await, "names a folder");

    assert_eq!(store.keys(), "p/1/a p/2/a p/3/a p/4/a p/5/a p/6/a p/80/a v/80/a");
    assert_eq!(world.list("key FROM lapse.objects").await, "p/1 p/2 p/3 p/4 p/5 p/6");
}
