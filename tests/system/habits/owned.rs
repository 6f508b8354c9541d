//! `owns_parent`: a parent goes with the last row that points at it.

use super::*;

const OWNS: &str = "owns_parent = true";

/// Users 2 and 3 share an address, and nobody has the last.
fn addresses(constraint: &str) -> String {
    format!(
        "CREATE TABLE addresses (id int PRIMARY KEY, street text, at date); CREATE TABLE users (id int PRIMARY KEY, name text, address_id int {constraint});
         INSERT INTO addresses VALUES (7, 'Alder Lane 17', now()), (8, 'Birch Road 18', now()), (9, 'Empty Way 19', now());
         INSERT INTO users VALUES (1, 'Alder Quill', 7), (2, 'Birch Marsh', 8), (3, 'Cedar Vale', 8);"
    )
}

fn residents(how: &str) -> String {
    dataset("users", &[&format!("address_id addresses {how} {OWNS}")], "anonymize.name = 'null'")
}

/// As Rails has it: blob 1 has a variant, whose own attachment owns blob 4. Blob 2 is shared, and nothing points at 5.
fn storage() -> (String, Vec<String>) {
    let tables = format!(
        "{PEOPLE} CREATE TABLE blobs (id int PRIMARY KEY, key text); CREATE TABLE variants (id int PRIMARY KEY, blob_id int NOT NULL REFERENCES blobs);
         CREATE TABLE clips (id int PRIMARY KEY, kind text, owner int, blob_id int REFERENCES blobs, at timestamptz);
         INSERT INTO blobs SELECT n, 'k' || n FROM generate_series(1, 5) n; INSERT INTO variants VALUES (1, 1);
         INSERT INTO clips VALUES (1, 'User', 1, 1, {OLD}), (2, 'User', 1, 2, {OLD}), (3, 'User', 2, 2, now()), (4, 'Variant', 1, 4, {OLD}), (5, 'User', 3, 3, now());"
    );
    let links = [
        "owner users delete when.kind = 'User'",
        "owner variants delete when.kind = 'Variant'",
        "blob_id blobs keep owns_parent = true",
    ];
    let clips =
        dataset("clips", &links, &format!("{ON_REQUEST}clock = 'at'\nclearable = ['blob_id']"));
    (
        tables,
        vec![
            people(),
            dataset("blobs", &[], "files = ['key']"),
            dataset("variants", &["blob_id blobs delete"], ""),
            clips,
        ],
    )
}

async fn with_storage(keys: &str, edit: impl Fn(&String) -> String) -> (World, Process) {
    let (tables, datasets) = storage();
    let (world, workers) =
        World::small(&tables, keys, &Vec::from_iter(datasets.iter().map(edit))).await;
    world.put_files(["k1", "k2", "k3", "k4", "k5"]);
    (world, workers)
}

async fn blobs(world: &World) -> String {
    let ids = world.ids("blobs").await;
    assert_eq!(world.files().replace('k', ""), ids);
    ids
}

#[tokio::test]
async fn an_address_goes_with_the_last_account_that_has_it() {
    for (constraint, how) in [
        ("NOT NULL REFERENCES addresses", "keep"),
        ("REFERENCES addresses ON DELETE CASCADE", "detach"),
        ("", "keep"),
    ] {
        let (world, _workers) =
            World::small(&addresses(constraint), "", &[plain("addresses"), residents(how)]).await;
        for (account, left) in [("1", "8 9"), ("2", "8 9"), ("3", "9")] {
            world.erase_as_planned(account).await;
            assert_eq!(
                (world.ids("addresses").await, world.kept(account)),
                (left.to_owned(), String::new()),
                "{constraint}"
            );
        }
        assert_eq!(world.count("lapse.loose_ends").await, 0);
    }
}

#[tokio::test]
async fn a_shell_lets_go_of_its_address_or_else_makes_that_a_shell() {
    let bills = format!("{BILLS} INSERT INTO bills VALUES (2, 2), (3, 3);");
    let datasets =
        [dataset("addresses", &[], "anonymize.street = 'null'"), residents("keep"), kept_bills()];
    for (constraint, streets, kept) in [
        ("REFERENCES addresses", ["8 9", "8 9", "9"], "bills:policy users:shell"),
        (
            "REFERENCES addresses CHECK (address_id IS NOT NULL)",
            ["7- 8 9", "7- 8 9", "7- 8- 9"],
            "addresses:shell bills:policy users:shell",
        ),
        (
            "NOT NULL REFERENCES addresses",
            ["7- 8 9", "7- 8 9", "7- 8- 9"],
            "addresses:shell bills:policy users:shell",
        ),
    ] {
        let (world, _workers) =
            World::small(&(addresses(constraint) + &bills), "", &datasets).await;
        for (account, streets) in ["1", "2", "3"].into_iter().zip(streets) {
            world.erase_as_planned(account).await;
            assert_eq!(
                world
                    .list("id || CASE WHEN street IS NULL THEN '-' ELSE '' END FROM addresses")
                    .await,
                streets
            );
        }
        assert_eq!(world.kept("1"), kept);

        world.sql("DELETE FROM bills WHERE id < 3").await;
        world.run_job("accounts").await;

        assert_eq!(world.ids("addresses WHERE id <> 8").await, "9");
    }
}

#[tokio::test]
async fn a_record_that_needs_the_parent_or_its_floor_keeps_it_whole_until_a_later_job() {
    let tables = addresses("REFERENCES addresses")
        + "CREATE TABLE parcels (id int PRIMARY KEY, address_id int REFERENCES addresses, at date); INSERT INTO parcels VALUES (1, 7, now());";
    for (own, reason) in
        [("", "addresses:policy"), ("clock = 'at'\nkeep_at_least = '2 years'", "addresses:floor")]
    {
        let parcels = dataset("parcels", &["address_id addresses keep"], YEARLY);
        let (world, _workers) = World::small(
            &tables,
            "",
            &[
                dataset("addresses", &[], &format!("anonymize.street = 'null'\n{own}")),
                residents("keep"),
                parcels,
            ],
        )
        .await;
        world.erase_as_planned("1").await;
        assert_eq!(world.ids("addresses WHERE street IS NOT NULL").await, "7 8 9");
        assert_eq!(world.kept("1"), reason);

        world.move_clock("3 years").await;
        world.lapse(&["audit"]).fails(1, "finding");
        world.run_as_planned("purge").await;

        assert_eq!(
            (world.ids("addresses").await, world.count("lapse.loose_ends").await),
            ("8 9".to_owned(), 0)
        );
    }
}

#[tokio::test]
async fn a_blob_goes_with_its_variants_and_their_blobs_whatever_takes_the_attachment() {
    let (world, _workers) = with_storage("", String::clone).await;
    assert_mentions(world.lapse(&["explain", "blobs", "5"]).succeeds(), "no row owns it");
    world.deliver(&request(3)).await;
    assert_mentions(world.lapse(&["explain", "blobs", "3"]).succeeds(), "the erasure of account 3");
    world.erase_as_planned("1").await;
    assert_eq!(
        (blobs(&world).await, world.ids("clips").await),
        ("2 3 5".to_owned(), "3 5".to_owned())
    );
    assert_eq!(world.receipt("account", "1")["files"]["removed"], 2);

    let (world, _workers) = with_storage("", |text| text.replace("clock = 'at'", YEARLY)).await;
    assert_mentions(
        world.lapse(&["explain", "blobs", "1"]).succeeds(),
        "it goes with its row of `clips`",
    );
    world.run_as_planned("purge").await;
    assert_eq!(blobs(&world).await, "2 3 5");

    let rewrite = "clock = 'at'\nanonymize_after = '1 year'\nanonymize.blob_id = 'null'";
    let (world, _workers) = with_storage("", |text| text.replace("clock = 'at'", rewrite)).await;
    world.run_job("purge").await;
    assert_eq!(blobs(&world).await, "2 3 5");

    let (world, _workers) = with_storage("", String::clone).await;
    assert_eq!(
        counts(&world.delete_rows("clips", &[1, 2]).await["datasets"]),
        "blobs:2/0/0 clips:3/0/0 variants:1/0/0"
    );
    assert_eq!(blobs(&world).await, "2 3 5");
    world.clear_column("clips", 5, "blob_id").await;
    assert_eq!(blobs(&world).await, "2 5");
}

#[tokio::test]
async fn a_hold_on_an_owner_covers_the_parent_and_not_its_other_owners() {
    let (world, _workers) = with_storage("guard = true", String::clone).await;
    world.deliver(&hold("case", json!({ "account_id": 1 }))).await;
    world.deliver(&order("order", "keep_at_least", "5 years", json!({ "account_id": 1 }))).await;
    assert_mentions(world.as_application("DELETE FROM variants").await.unwrap_err(), "variants");
    world
        .as_application("DELETE FROM blobs WHERE id = 5; INSERT INTO blobs VALUES (5, 'k5')")
        .await
        .unwrap();
    assert_mentions(world.lapse(&["explain", "blobs", "4"]).succeeds(), "case");
    world.erase_as_planned("2").await;
    world.defer(1).await;
    assert_eq!(
        (blobs(&world).await, world.ids("clips").await),
        ("1 2 3 4 5".to_owned(), "1 2 4 5".to_owned())
    );

    world.deliver(&withdraw("order")).await;
    world.release_for("1").await;

    assert_eq!(blobs(&world).await, "3 5");
}

#[tokio::test]
async fn a_hold_still_covers_a_parent_whose_owner_has_gone() {
    let (world, _workers) = with_storage("guard = true", String::clone).await;
    world.deliver(&hold("case", json!({ "account_id": 3, "dataset": "blobs" }))).await;
    assert_mentions(
        world.as_application("DELETE FROM clips WHERE id = 5").await.unwrap_err(),
        "clips",
    );
    world.defer(3).await;
    world.run_job("accounts").await;
    assert_mentions(
        world.as_application("DELETE FROM blobs WHERE id = 3").await.unwrap_err(),
        "blobs",
    );
    assert_eq!(
        (blobs(&world).await, world.ids("clips").await),
        ("1 2 3 4 5".to_owned(), "1 2 3 4".to_owned())
    );
    let (_, datasets) = storage();
    world
        .set_up(
            &small_policy("guard = true", &datasets)
                .replace("[datasets.clips]", "[datasets.pins]\ntable = 'clips'"),
        )
        .succeeds();

    world.release_for("3").await;

    assert_eq!(blobs(&world).await, "1 2 4 5");
}

#[tokio::test]
async fn two_batches_that_each_see_the_others_owner_leave_no_parent_behind() {
    let (world, _workers) = with_storage("", String::clone).await;
    let gate = world.close_gate("AFTER DELETE ON clips FOR EACH ROW WHEN (OLD.id = 2)").await;
    world.accept_warnings().await;
    world.publish(&erase(1)).await;
    gate.reached().await;
    let _more = world.start("timers");
    world.delete_rows("clips", &[3]).await;
    assert_eq!(blobs(&world).await, "1 2 3 4 5");

    gate.open().await;
    world.expect("account.erased", json!({ "account_id": "1" })).await;

    assert_eq!(blobs(&world).await, "3 5");
}

#[tokio::test]
async fn a_workspace_takes_the_parents_that_its_rows_own_by_a_list_or_by_several_columns() {
    let tables = format!(
        "{ORGS_AND_USERS} CREATE TABLE pages (zone text, id int, PRIMARY KEY (zone, id)); CREATE TABLE fonts (id uuid PRIMARY KEY);
         CREATE TABLE sites (id int PRIMARY KEY, org_id int REFERENCES orgs, zone text, page int, fonts jsonb, FOREIGN KEY (zone, page) REFERENCES pages);
         INSERT INTO pages VALUES ('a,\"b', 1), ('c', 1); INSERT INTO fonts SELECT lpad(n::text, 32, '0')::uuid FROM generate_series(1, 3) n;
         INSERT INTO sites SELECT 1, 1, 'a,\"b', 1, jsonb_agg(id) FROM fonts WHERE right(id::text, 1) < '3';
         INSERT INTO sites SELECT 2, 2, 'c', 1, jsonb_agg(id) FROM fonts WHERE right(id::text, 1) = '2'"
    );
    let sites = dataset(
        "sites",
        &[
            "org_id orgs delete",
            "page pages keep owns_parent = true",
            "fonts fonts detach path = '*', owns_parent = true",
        ],
        "",
    );
    let datasets = [
        plain("orgs"),
        plain("users"),
        plain("pages"),
        plain("fonts"),
        sites.replace("'page'", "['zone', 'page']"),
    ];
    let (world, _workers) = World::small(&tables, "", &datasets).await;
    let foreseen = world.foreseen("workspace", "1");

    world.erase_workspace(1).await;

    assert_eq!(
        world.list("zone FROM pages UNION ALL SELECT right(id::text, 1) FROM fonts").await,
        "2 3 c"
    );
    assert_eq!(world.receipted("workspace", "1"), foreseen);
}

#[tokio::test]
async fn a_rehearsal_takes_owned_parents_and_check_refuses_what_cant_be_owned() {
    let trial = Trial::new(
        &addresses("REFERENCES addresses"),
        "",
        &[plain("addresses"), residents("keep")],
    )
    .await;
    let report = trial.rehearse(&["account", "1"]).await;
    assert_eq!(
        (&report["findings"], counts(&report["datasets"])),
        (&json!([]), "addresses:1/0/0 users:1/0/0".to_owned())
    );

    let check =
        |policy: String| trial.world.lapse(&["check", &trial.world.file("other.toml", policy)]);
    check(trial.policy.replace("owns_parent", "owns_parnet"))
        .fails(1, "did you mean `owns_parent`?");
    check(trial.policy.replace("to = 'addresses'", "to = 'users'"))
        .fails(1, "accounts are deleted only on request");
    trial.world.sql("ALTER TABLE addresses DROP CONSTRAINT addresses_pkey CASCADE").await;
    check(trial.policy.replace(OWNS, "owns_parent = true, references = 'id'"))
        .fails(1, "has no key");
}
