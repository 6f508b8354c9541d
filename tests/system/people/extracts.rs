//! A copy of one person's data.

use super::*;

#[tokio::test]
async fn a_copy_has_the_persons_rows_and_files_and_the_ledger_knows_of_it() {
    let (world, _workers) = World::with_notes("").await;
    let before = world.all_rows().await;
    let copy = world.extract("1");

    assert_eq!((copy.ids(), copy.files()), ("notes:1 users:1".into(), "files/scans/1".into()));
    assert_eq!(
        (&copy.rows("users")[0]["email"], &copy.entries["files/scans/1"][..]),
        (&json!("alder@example.org"), &b"an upload"[..])
    );
    assert!(["theirs", "birch", "scans/2"].iter().all(|word| !copy.text().contains(word)));
    assert_mentions(
        String::from_utf8_lossy(&copy.entries["index.html"]),
        r#"<a href="data/notes.json">Notes</a> <b>1</b>"#,
    );
    let recorded = "body::jsonb->>'id' || ' ' || (body::jsonb->'data'->>'rows') FROM lapse.evidence WHERE body ~ '\"extract\"'";
    assert_eq!(world.list(recorded).await, r#"account:1 {"notes": 1, "users": 1}"#);
    assert_eq!(world.all_rows().await, before);

    let file = world.file("other", "") + ".zip";
    world.lapse(&["extract", "account", "9", "--output", &file]).fails(1, "there is no account 9");
    world.toggle_store();
    world.lapse(&["extract", "account", "2", "--output", &file]).fails(1, "LAPSE_OBJECT_STORE");
    let left = std::fs::read_dir(world.objects().parent().unwrap())
        .unwrap()
        .map(|entry| entry.unwrap().file_name());
    assert!(
        left.into_iter()
            .all(|name| name != "other.zip" && !name.to_str().unwrap().starts_with('.'))
    );
    assert_eq!(world.list(recorded).await.matches("account:").count(), 1);
}

#[tokio::test]
async fn a_row_goes_by_whose_it_is_and_not_by_what_an_erasure_would_take() {
    let tables = format!(
        "{PEOPLE} CREATE TABLE places (id int PRIMARY KEY); INSERT INTO places VALUES (1), (2);
        ALTER TABLE users ADD place_id int REFERENCES places, ADD boss int REFERENCES users; UPDATE users SET boss = 1, place_id = least(id, 2);
        CREATE TABLE posts (id int PRIMARY KEY, user_id int REFERENCES users, editor int REFERENCES users); INSERT INTO posts VALUES (1, 1, 2), (2, 2, 1);
        CREATE TABLE replies (id int PRIMARY KEY, post_id int REFERENCES posts, user_id int REFERENCES users);
        INSERT INTO replies VALUES (1, 2, 1), (2, 1, 2), (3, 1, NULL);
        CREATE TABLE pictures (id int PRIMARY KEY, reply_id int REFERENCES replies); INSERT INTO pictures VALUES (1, 1), (2, 2), (3, 3);
        CREATE TABLE likes (id int PRIMARY KEY, post_id int REFERENCES posts, user_id int REFERENCES users); INSERT INTO likes VALUES (1, 2, 1), (2, 1, 2);
        CREATE TABLE letters (id int PRIMARY KEY, sender int REFERENCES users, reader int REFERENCES users);
        INSERT INTO letters VALUES (1, 1, 2), (2, 2, 1), (3, 1, 1), (4, 2, 3);
        ALTER TABLE users ADD created_at timestamptz DEFAULT '2020-01-01';
        CREATE TABLE mails (id int PRIMARY KEY, address text, created_at timestamptz DEFAULT now()); INSERT INTO mails VALUES (1, 'Alder@example.org'), (2, 'birch@example.org');"
    );
    let policy = |[sender, reader]: [&str; 2]| {
        small_policy(
            "",
            &[
                plain("places"),
                dataset(
                    "users",
                    &["place_id places detach owns_parent = true", "boss users detach"],
                    "",
                ),
                dataset("posts", &["user_id users delete", "editor users detach"], ""),
                dataset(
                    "replies",
                    &["post_id posts delete", "user_id users anonymize"],
                    "anonymize.user_id = 'null'",
                ),
                dataset("pictures", &["reply_id replies delete"], ""),
                dataset("likes", &["post_id posts delete", "user_id users delete"], ""),
                dataset(
                    "letters",
                    &[
                        &format!("sender users delete{sender}"),
                        &format!("reader users delete{reader}"),
                    ],
                    "",
                ),
                dataset(
                    "mails",
                    &["address users delete references = 'email', ignore_case = true"],
                    "",
                ),
            ],
        )
    };
    let world = World::new(&tables, &policy(["", ""])).await;
    let copy = world.extract("1");
    assert_eq!(copy.ids(), "letters:3 mails:1 places:1 posts:1 users:1");
    assert_mentions(
        &copy.warnings,
        r#"1 of likes (may be somebody else's). To put it in, write in datasets.likes.links: { column = "user_id", to = "users", on_delete = "delete", extract = true }"#,
    );
    let own = |how: &str| {
        policy(["", ""]).replace(
            &format!("'user_id', to = 'users', on_delete = '{how}'"),
            &format!("'user_id', to = 'users', on_delete = '{how}', extract = true"),
        )
    };
    world.set_up(&own("delete")).succeeds();
    assert_mentions(world.extract("1").ids(), " likes:1 mails:1 places:1 ");
    world.set_up(&own("anonymize")).succeeds();
    assert_mentions(world.extract("1").ids(), " pictures:1 places:1 posts:1 replies:1 ");

    let marked = " extract = true";
    for (marks, letters) in [
        ([marked, ""], "letters:1,3 "),
        ([marked; 2], "letters:1,2,3 "),
        ([" extract = false", ""], "letters:2,3 "),
    ] {
        world.set_up(&policy(marks)).succeeds();
        assert_mentions(world.extract("1").ids(), letters);
    }
}

#[tokio::test]
async fn credentials_confidential_rows_holds_and_excluded_columns_are_left_out_even_inside_json() {
    let tables = format!(
        r#"{PEOPLE} ALTER TABLE users ADD password_hash text DEFAULT 'SECRET', ADD risk text DEFAULT 'SECRET', ADD on_hold boolean NOT NULL DEFAULT true,
            ADD boarding_pass text DEFAULT 'seat 1', ADD balance numeric DEFAULT 12345678901234567890.10, ADD "odd "" name" bytea DEFAULT '\x00',
            ADD history jsonb DEFAULT '[{{"old": {{"passwordHash": "SECRET", "risk": "SECRET", "on_hold": true, "tokens": 7}}}}]';
        CREATE TABLE keys (id text PRIMARY KEY, user_id int REFERENCES users); INSERT INTO keys VALUES ('SECRET', 1);
        CREATE TABLE sessions (LIKE keys); INSERT INTO sessions TABLE keys; CREATE TABLE scores (LIKE keys); INSERT INTO scores TABLE keys;
        CREATE TABLE cases (id text PRIMARY KEY, user_id int REFERENCES users, file text); INSERT INTO cases VALUES ('SECRET', 1, 'u/1/SECRET');
        CREATE TABLE remarks (id int, user_id int, kind text, about text); INSERT INTO remarks VALUES (1, 1, 'case', 'SECRET'), (2, 1, 'else', 'a');
        CREATE TABLE bills (id int, user_id int, case_id text); INSERT INTO bills VALUES (1, 1, 'SECRET');"#
    );
    let own = "user_id users delete";
    let policy = small_policy(
        "account.prefix = 'u/{id}/'",
        &[
            dataset(
                "users",
                &[],
                "hold_flag = 'on_hold'\nextract_columns = { risk = false, boarding_pass = true }",
            ),
            dataset("keys", &[own], "revoke = true"),
            dataset("sessions", &[own], ""),
            dataset("scores", &[own], "extract = false"),
            dataset(
                "cases",
                &[own],
                "confidential = true\nfiles = ['file']\nfolders = ['u/{user_id}/cases/{id}/']",
            ),
            dataset("remarks", &[own, "about cases delete when.kind = 'case'"], ""),
            dataset("bills", &[own, "case_id cases detach"], ""),
        ],
    );
    let world = World::new(&tables, &policy).await;
    world.put_files(["u/1/SECRET", "u/1/cases/SECRET/a", "u/1/photo", "u/11/SECRET"]);
    let copy = world.extract("1");

    assert_eq!(
        (copy.ids(), copy.files()),
        ("bills:1 remarks:2 users:1".into(), "files/u/1/photo".into())
    );
    assert!(
        ["SECRET", "on_hold", "case"].iter().all(|word| !copy.text().contains(word)),
        "{}",
        copy.text()
    );
    for kept in [
        "12345678901234567890.10",
        "seat 1",
        r#"[{"old": {"tokens": 7}}]"#,
        r#""odd \" name": "\\x00""#,
    ] {
        assert_mentions(copy.text(), kept);
    }
    for line in
        ["datasets.sessions.extract = true", "datasets.users.extract_columns.password_hash = true"]
    {
        assert_mentions(&copy.warnings, line);
    }

    world.set_up(&policy.replace("risk =", "risc =")).fails(1, "risk");
    world.sql("ALTER TABLE users RENAME risk TO danger").await;
    world
        .call(&format!("extract account 1 --output {}", world.file("copy.zip", "")))
        .fails(1, "`extract_columns` names `risk`");
}

#[tokio::test]
async fn no_stored_key_leaves_the_archives_root_or_the_stores() {
    let (world, _workers) = World::with_notes("").await;
    let outside = world.file("outside", "not for you");
    let odd = ["a/c:d\\e", "a/con.txt", "a/end.", "a/100%", "<b>#?"];
    world.put_files(odd);
    std::os::unix::fs::symlink("scans/2", world.objects().join("link")).unwrap();
    std::os::unix::fs::symlink("scans", world.objects().join("linked")).unwrap();
    let keys = odd.into_iter().chain([
        "../outside",
        &outside,
        "a\\..\\..\\x",
        "link",
        "linked/2",
        "gone",
        "scans/1",
    ]);
    for (key, id) in keys.zip(10..) {
        world
            .sql(&format!("INSERT INTO notes (id, user_id, scan) VALUES ({id}, 1, '{key}')"))
            .await;
    }
    let copy = world.extract("1");

    assert_eq!(
        copy.files(),
        "files/%3Cb%3E#%3F files/a/%63on.txt files/a/100%25 files/a/c%3Ad%5Ce files/a/end%2E files/scans/1"
    );
    assert_mentions(&copy.warnings, "6 files could not be copied");
    let index = String::from_utf8_lossy(&copy.entries["index.html"]);
    assert_mentions(&index, r#"href="files/%253Cb%253E%23%253F""#);
    assert!(!index.contains("<b>#") && !copy.text().contains("not for you"));
}

#[tokio::test]
async fn objects_come_from_s3_from_folders_and_from_postgresql() {
    let tables = format!(
        "{PEOPLE} CREATE TABLE docs (id int PRIMARY KEY, user_id int REFERENCES users, urls text[], body oid);
        INSERT INTO docs VALUES (1, 1, '{{https://cdn.example.org/a%20b, https://else.example.org/c, gone}}', lo_from_bytea(7001, repeat('x', 2 << 20)::bytea)),
            (2, 2, '{{c}}', lo_from_bytea(7002, 'y')); GRANT SELECT ON LARGE OBJECT 7001 TO lapse"
    );
    let docs = dataset(
        "docs",
        &["user_id users delete"],
        "files = ['urls', 'body']\nfolders = ['previews/{id}/']",
    );
    let mut world = World::before_setup(&tables).await;
    let bucket = world.bucket(false, false).await;
    world
        .set_up(&small_policy(
            "object_urls = ['https://cdn.example.org/']\naccount.prefix = 'u/{id}/'",
            &[people(), docs],
        ))
        .succeeds();
    for key in ["a b", "c", "previews/1/p", "previews/2/p", "u/1//q", "u/2/q"] {
        bucket.put(key, key).await;
    }
    let copy = world.extract("1");
    assert_eq!(copy.files(), "files/a b files/previews/1/p files/u/1/%/q large-objects/7001");
    assert_eq!(
        (&copy.entries["files/a b"][..], copy.entries["large-objects/7001"].len()),
        (&b"a b"[..], 2 << 20)
    );
    assert_mentions(&copy.warnings, "1 file could not be copied");
}

#[tokio::test]
async fn the_new_owner_of_an_id_gets_nothing_of_the_earlier_one() {
    let tables = "CREATE TABLE users (id int PRIMARY KEY, created_at timestamptz DEFAULT now()); INSERT INTO users VALUES (1);
        CREATE TABLE logs (id int, user_id int, created_at timestamptz DEFAULT now()); CREATE TABLE marks (id int, user_id int)";
    let datasets = [
        plain("users"),
        dataset("logs", &["user_id users delete"], ""),
        dataset("marks", &["user_id users delete"], ""),
    ];
    let (world, _workers) = World::small(tables, "", &datasets).await;
    world.erase_now(1).await;
    for sql in [
        "INSERT INTO logs VALUES (1, 1); INSERT INTO marks VALUES (1, 1)",
        "INSERT INTO users VALUES (1)",
        "INSERT INTO logs VALUES (2, 1)",
    ] {
        world.sql(sql).await;
    }
    let copy = world.extract("1");
    assert_eq!(copy.ids(), "logs:2 users:1");
    for place in ["1 of logs", "1 of marks"] {
        assert_mentions(&copy.warnings, place);
    }
}

#[tokio::test]
async fn a_large_copy_is_of_one_moment_and_takes_little_memory() {
    let world = World::new(&format!("{PEOPLE}{NOTES}"), &notes_policy("")).await;
    world.put_files(["scans/1"]);
    std::fs::File::options()
        .write(true)
        .open(world.objects().join("scans/1"))
        .unwrap()
        .set_len(60 << 20)
        .unwrap();
    world.sql("ALTER TABLE notes ADD size numeric; INSERT INTO notes (id, user_id, size) SELECT id, 1, repeat('7', 2000)::numeric FROM generate_series(10, 30009) id").await;
    let (file, mut peak) = (world.file("copy.zip", ""), 0);
    let mut blocking = world.database.begin().await.unwrap();
    sqlx::raw_sql("LOCK notes; DELETE FROM notes WHERE id = 1; UPDATE users SET name = 'Later'")
        .execute(&mut *blocking)
        .await
        .unwrap();

    let mut extract = world.spawn("lapse", &["extract", "account", "1", "--output", &file]);
    world
        .until("EXISTS (SELECT FROM pg_locks WHERE relation = 'notes'::regclass AND NOT granted)")
        .await;
    blocking.commit().await.unwrap();
    eventually("its end", async || {
        peak = extract.peak_memory().unwrap_or(0).max(peak);
        extract.has_ended().then_some(())
    })
    .await;

    assert_mentions(extract.output(), "30002 rows and 1 file");
    assert_mentions(String::from_utf8_lossy(&unpacked(&file)["data/users.json"]), "Alder Quill");
    assert!((1..35).contains(&peak), "{peak} MB");
}
