//! Ids in arrays, and in lists in JSON.

use super::*;

/// Each has a type, more keys of the link, the list before account 1 goes, and the list after.
const LISTS: [(&str, &str, &str, &str); 14] = [
    ("int[]", "", "{2,1,NULL,11,1,3}", "{2,NULL,11,3}"),
    ("int[] NOT NULL", "", "{1}", "{}"),
    ("bigint[]", "", "{9999999999,1}", "{9999999999}"),
    ("varchar(9)[]", "", "{1,x,10}", "{x,10}"),
    (
        "text[]",
        "references = 'email', ignore_case = true",
        "{ALDER@example.org,b@example.org}",
        "{b@example.org}",
    ),
    (
        "text[]",
        "references = 'email'",
        "{alder@example.org,ALDER@example.org}",
        "{ALDER@example.org}",
    ),
    (
        "jsonb",
        "path = 'editors.*'",
        r#"{"n": 1, "editors": [1, "1", 11, null, 2]}"#,
        r#"{"n": 1, "editors": [11, null, 2]}"#,
    ),
    ("json", "path = '*'", "[2, 1]", "[2]"),
    ("jsonb", "path = 'editors.*'", r#"{"editors": 1}"#, r#"{"editors": null}"#),
    (
        "jsonb",
        "path = 'editors.*'",
        r#"{"editors": {"a": 1, "b": 2}}"#,
        r#"{"editors": {"a": null, "b": 2}}"#,
    ),
    (
        "jsonb",
        "path = 'teams.*.ids.*'",
        r#"{"teams": [{"ids": [1, 2]}, 1, {"ids": [1]}]}"#,
        r#"{"teams": [{"ids": [2]}, 1, {"ids": []}]}"#,
    ),
    (
        "jsonb",
        "path = '*.by'",
        r#"[{"by": 1, "sum": 1}, {"by": 2}]"#,
        r#"[{"by": null, "sum": 1}, {"by": 2}]"#,
    ),
    ("jsonb", "path = 'editors.*'", r#"{"viewers": [1]}"#, r#"{"viewers": [1]}"#),
    ("int[]", "when.id = 2", "{1}", "{1}"),
];

fn boards(more: &str) -> (String, [String; 2]) {
    let tables = format!(
        r#"{PEOPLE} CREATE TABLE boards (id int PRIMARY KEY, user_ids int[], shared jsonb);
           INSERT INTO boards VALUES (1, '{{1,2}}', '{{"editors": [1, 2]}}'), (2, '{{3,1}}', NULL);"#
    );
    (
        tables,
        [
            people(),
            dataset(
                "boards",
                &["user_ids users detach", "shared users detach path = 'editors.*'"],
                more,
            ),
        ],
    )
}

const BOARDS: &str = "concat(user_ids, shared->'editors') FROM boards";

#[tokio::test]
async fn only_the_id_leaves_whatever_the_list_is_like() {
    let (mut tables, mut datasets) = (PEOPLE.to_owned(), vec![people()]);
    for (place, (kind, keys, before, _)) in LISTS.iter().enumerate() {
        tables += &format!(
            "CREATE TABLE t{place} (id int PRIMARY KEY, place {kind}); INSERT INTO t{place} VALUES (1, '{before}');"
        );
        let optional = if keys.is_empty() { "optional = true" } else { ", optional = true" };
        datasets.push(dataset(
            &format!("t{place}"),
            &[&format!("place users detach {keys}{optional}")],
            "",
        ));
    }
    let (world, _workers) = World::small(
        &tables,
        "guard = true\naccept.remains.t5.place = 'its link heeds letter case'",
        &datasets,
    )
    .await;

    world.erase_as_planned("1").await;

    for (place, (.., after)) in LISTS.iter().enumerate() {
        assert_eq!(
            world.list(&format!("place::text FROM t{place}")).await,
            *after,
            "{:?}",
            LISTS[place]
        );
    }
}

#[tokio::test]
async fn a_job_takes_several_accounts_from_one_list_and_goes_back_for_late_ids() {
    let (tables, datasets) = boards("");
    let (world, _workers) = World::small(&tables, "", &datasets).await;
    for account in [1, 2] {
        world.deliver(&request(account)).await;
    }
    world.run_job("accounts").await;
    assert_eq!(world.list(BOARDS).await, "{3} {}[]");

    world.sql(r#"INSERT INTO boards VALUES (3, '{2,3,77}', '{"editors": [3, 1]}')"#).await;
    let findings = world.lapse(&["audit"]).fails(1, "finding").output();
    assert!(findings.contains("erased_subject") && findings.contains("orphan"), "{findings}");
    world.run_job("accounts").await;

    assert_eq!(world.list(BOARDS).await, "{3,77}[3] {3} {}[]");
}

#[tokio::test]
async fn a_hold_on_anybody_in_the_list_keeps_it_as_it_is() {
    let (tables, datasets) = boards("");
    let (world, _workers) = World::small(&tables, "guard = true", &datasets).await;
    world.deliver(&hold("case", json!({ "account_id": 2 }))).await;
    assert_mentions(
        world
            .as_application("UPDATE boards SET user_ids = '{1}', shared = '{}' WHERE id = 1")
            .await
            .unwrap_err(),
        "boards",
    );
    world.as_application("UPDATE boards SET user_ids = '{1,2,3}' WHERE id = 1").await.unwrap();
    world.defer(1).await;
    assert_eq!(world.list(BOARDS).await, "{1,2,3}[1, 2] {3}");

    world.release_for("1").await;

    assert_eq!(world.list(BOARDS).await, "{2,3}[2] {3}");
}

#[tokio::test]
async fn expiry_a_request_and_a_members_removal_take_ids_from_lists() {
    let tables = format!(
        "{ORGS_AND_USERS} CREATE TABLE seats (id int PRIMARY KEY, org_id int REFERENCES orgs, user_id int REFERENCES users);
         CREATE TABLE tags (id int PRIMARY KEY, at timestamptz); INSERT INTO tags VALUES (1, {OLD}), (2, now()), (3, now());
         CREATE TABLE cards (id int PRIMARY KEY, org_id int REFERENCES orgs, tag_ids int[], user_ids int[]);
         INSERT INTO cards VALUES (1, 1, '{{1,2,3}}', '{{1,2}}'), (2, 2, '{{3}}', '{{1,3}}')"
    );
    let datasets = [
        plain("orgs"),
        plain("users"),
        dataset("seats", &["org_id orgs delete", "user_id users delete"], ""),
        dataset("tags", &[], &format!("{YEARLY}{ON_REQUEST}")),
        dataset(
            "cards",
            &["org_id orgs delete", "tag_ids tags detach", "user_ids users detach"],
            "",
        ),
    ];
    let (world, _workers) = World::small(&tables, "members.dataset = 'seats'", &datasets).await;
    let indexes = world
        .lapse(&[
            "check",
            "--indexes",
            &format!("{}/{}/policy.toml", world.servers.scratch, world.name),
        ])
        .succeeds();
    assert_mentions(indexes, r#"USING gin ("tag_ids")"#);

    world.run_as_planned("purge").await;
    world.delete_rows("tags", &[2]).await;
    assert_eq!(world.carry_out(&remove_member(1, 1)).await["kept"], 0);

    assert_eq!(world.list("concat(tag_ids, user_ids) FROM cards").await, "{3}{1,3} {3}{2}");
}

#[tokio::test]
async fn what_lapse_cant_read_as_a_list_is_named_and_not_passed_over() {
    let (tables, datasets) = boards("");
    let trial = Trial::new(&tables, "", &datasets).await;
    assert_eq!(trial.findings(&["account", "1"]).await, "");
    let (world, _workers) = World::small(
        &format!("{tables} INSERT INTO boards VALUES (3, '{{{{3,2}},{{2,2}}}}')"),
        "",
        &datasets,
    )
    .await;
    world
        .set_up(&trial.policy.replace("'detach' }", "'delete' }"))
        .fails(1, "a list names several parents");
    let check = world
        .lapse(&["check", &world.file("other.toml", trial.policy.replace("editors.*", "editors"))]);
    assert_mentions(check.errors(), "have a list at `editors`");
    for account in [1, 3] {
        world.deliver(&request(account)).await;
    }

    assert_mentions(world.fail_job("accounts").await, "public.boards");

    assert_eq!(world.ids("users").await, "2 3");
    assert_eq!(world.list("user_ids::text FROM boards WHERE id = 3").await, "{{3,2},{2,2}}");
}

#[tokio::test]
async fn a_stored_policy_that_deletes_by_a_list_opens_and_stops_only_that_work() {
    let (tables, datasets) = boards("");
    let (world, _workers) = World::small(&tables, "guard = true", &datasets).await;
    let stored =
        small_policy("guard = true", &datasets).replace("'detach', path", "'delete', path");
    world
        .sql(&format!(
            "INSERT INTO lapse.policies (version, source) VALUES (2, $policy${stored}$policy$)"
        ))
        .await;
    let before = world.all_rows().await;

    let done = world.set_up(&stored);
    world.deliver(&request(1)).await;

    done.succeeds();
    assert_mentions(done.errors(), "so the work that this concerns is stopped");
    assert_mentions(world.fail_job("accounts").await, "a list names several parents");
    assert_eq!(world.all_rows().await, before);
}
