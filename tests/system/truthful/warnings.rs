//! `lapse setup` takes no policy with an open warning, and a receipt admits to those that are accepted.

use super::*;

/// The lines for `[accept]` that a refused setup asks for.
fn asked_for(world: &World, policy: &str) -> Vec<String> {
    let said = world.set_up_as_written(policy).fails(1, "doesn't accept").errors();
    said.lines().filter(|line| line.ends_with(" = \"WHY\"")).map(str::to_owned).collect()
}

fn topics(lines: &[String]) -> String {
    lines.join(" ").replace(" = \"WHY\"", "").replace('"', "")
}

#[tokio::test]
async fn each_way_to_leave_data_stops_setup_and_once_it_is_accepted_is_on_the_receipt() {
    let tables = format!(
        "{PEOPLE}{BILLS} ALTER TABLE users ADD street text, ADD password_hash text;
         CREATE TABLE carts (id int PRIMARY KEY, user_id int, email text); INSERT INTO carts VALUES (1, 1, 'alder@example.org');
         CREATE TABLE graveyard (was jsonb); CREATE TABLE drafts (user_id int);
         CREATE TABLE scans (user_id int, content oid); CREATE TABLE uploads (user_id int, s3_key text);
         CREATE TABLE notes (id int PRIMARY KEY, user_id int, private bool); INSERT INTO notes VALUES (1, 1, NULL), (2, 1, true), (3, 2, true);
         CREATE TABLE comments (user_id int, author_name text, author_email text); INSERT INTO comments VALUES (1, 'Alder', 'alder@example.org');
         CREATE TABLE fraud_tips (user_id int, s3_key text); {}",
        trigger("bury", "BEFORE DELETE ON drafts", "INSERT INTO graveyard VALUES (to_jsonb(OLD))")
    );
    let datasets = [
        dataset("users", &[], "anonymize.email = 'null'"),
        kept_bills(),
        plain("carts"),
        plain("graveyard"),
        dataset("drafts", &OWN, ""),
        dataset("scans", &OWN, ""),
        dataset("uploads", &OWN, "label = 'Your files'"),
        dataset(
            "notes",
            &[
                "user_id users delete when.private = true",
                "user_id users detach when.private = false",
            ],
            "",
        ),
        dataset("comments", &["user_id users anonymize"], "anonymize.author_name = 'null'"),
        dataset("fraud_tips", &OWN, "confidential = true"),
    ];
    let (world, policy) = (World::before_setup(&tables).await, small_policy("", &datasets));

    let lines = asked_for(&world, &policy);

    assert_eq!(
        topics(&lines),
        "files.fraud_tips.s3_key files.uploads.s3_key hook.drafts large_object.scans.content shell.comments.author_email \
         shell.users.name shell.users.password_hash shell.users.street uncovered.notes.user_id unlinked.carts.user_id unreached.carts.email"
    );
    assert_eq!(world.count("pg_tables WHERE schemaname = 'lapse'").await, 0);

    world
        .set_up_as_written(&format!(
            "{policy}[accept]\n{}",
            lines.join("\n").replace("WHY", "our secret reason")
        ))
        .succeeds();
    let _workers = world.start_all();
    world.erase_account("1").await;

    assert_eq!(world.receipt("account", "1")["accepted"].as_array().unwrap().len(), lines.len());
    assert_eq!(world.ids("notes").await, "1 3");
    let page = world.page("1");
    for words in [
        "password hash",
        "Your files: s3 key",
        "Carts: email",
        "may have made copies",
        "may be left as they were",
    ] {
        assert_mentions(&page, words);
    }
    assert!(!page.contains("Your personal details have been removed"), "{page}");
    let whole = world.call("receipt account 1 --html").succeeds().to_lowercase();
    assert!(!whole.contains("secret reason") && !whole.contains("fraud"), "{whole}");

    // A receipt goes by the policy that its subject was erased under.
    world.sql("DROP TABLE scans").await;
    world.set_up(&policy.replace(&datasets[5], "")).succeeds();
    assert_mentions(world.admitted("1"), "large_object scans.content");
}

#[tokio::test]
async fn a_key_that_is_personal_a_shell_that_keeps_everything_and_a_promise_with_no_job_stop_setup()
{
    let world = World::before_setup(&format!(
        "{PEOPLE}{BILLS} CREATE TABLE by_label (email text PRIMARY KEY);
         CREATE TABLE by_value (id text PRIMARY KEY); INSERT INTO by_value VALUES ('alder@example.org')"
    ))
    .await;
    let others = "ignore = { by_label = 'x', by_value = 'x' }";
    let keyed = |own: &str, other: &str| {
        let keys = format!("ignore = {{ users = 'x', bills = 'x', {other} = 'x' }}");
        small_policy(&keys, &[dataset("users", &[], &format!("table = '{own}'"))])
    };
    let jobless = small_policy(others, &[people(), kept_bills()]).replace("jobs.accounts", "# ");

    for (policy, expected) in [
        (keyed("by_label", "by_value"), "key.users.email"),
        (keyed("by_value", "by_label"), "key.users.id"),
        (
            small_policy(others, &[plain("users"), kept_bills()]),
            "other.datasets.users.anonymize shell.users.email shell.users.name",
        ),
        (jobless.clone(), "other.account"),
    ] {
        assert_eq!(topics(&asked_for(&world, &policy)), expected);
    }

    world.set_up(&jobless).succeeds();
    let _workers = world.start_all();
    world.deliver(&request(1)).await;
    world.move_clock("31 days").await;
    world.expect("erasure.overdue", json!({ "account_id": "1" })).await;
}

#[tokio::test]
async fn the_untouched_draft_is_refused_where_it_would_leave_details_or_files() {
    let world = World::before_setup(&format!(
        "{PEOPLE} CREATE TABLE addresses (id int PRIMARY KEY, user_id int REFERENCES users, full_name text, street text, phone text);
         CREATE TABLE uploads (id int PRIMARY KEY, user_id int NOT NULL REFERENCES users, s3_key text);
         CREATE TABLE stars (id int PRIMARY KEY, user_id int NOT NULL REFERENCES users, repo_id int, fork_id int)"
    ))
    .await;
    let draft = world.call("init --account users").succeeds();

    assert_eq!(
        topics(&asked_for(&world, &draft)),
        "other.account undecided.addresses.user_id undecided.stars.fork_id undecided.stars.repo_id undecided.uploads.s3_key unreached.addresses.full_name unreached.addresses.phone unreached.addresses.street"
    );
    assert_mentions(
        topics(&asked_for(&world, &draft.replace("files = ", "# "))),
        "files.uploads.s3_key",
    );
}

#[tokio::test]
async fn a_credential_that_revoking_would_leave_usable_stops_setup() {
    let world = World::before_setup(&format!(
        "{PEOPLE} CREATE TABLE keys (id int PRIMARY KEY, user_id int NOT NULL REFERENCES users, token text UNIQUE);
         CREATE TABLE calls (id int PRIMARY KEY, token text REFERENCES keys (token))"
    ))
    .await;
    let keys = dataset("keys", &OWN, "revoke = true\nanonymize.token = 'null'");
    let policy = small_policy("", &[people(), keys, dataset("calls", &["token keys delete"], "")]);

    assert_mentions(topics(&asked_for(&world, &policy)), "keys");
}
