//! Triggers that copy each deleted or changed row to another table.

use super::*;

const TRIGGER: &str = "TRIGGER remember AFTER UPDATE OR DELETE ON TABLE_NAME FOR EACH ROW";
const DEFERRED: &str = "CONSTRAINT TRIGGER remember AFTER UPDATE OR DELETE ON TABLE_NAME INITIALLY DEFERRED FOR EACH ROW";
const PAST: &str = "coalesce(was->>'body', was->>'name', '-') FROM past";

/// Each note has been edited once. `ending` ends the trigger's block.
fn tables(trigger: &str, ending: &str) -> String {
    let triggers = ["users", "notes"].map(|table| {
        format!("CREATE {} EXECUTE FUNCTION remember();", trigger.replace("TABLE_NAME", table))
    });
    format!(
        "{PEOPLE} CREATE TABLE notes (id int PRIMARY KEY, user_id int REFERENCES users, body text, at timestamptz);
         INSERT INTO notes VALUES (1, 1, 'Alder Quill', now()), (2, 2, 'Birch', now()), (3, 3, 'Cedar', {OLD});
         CREATE TABLE past (kind text, row_id int, was jsonb, at timestamptz DEFAULT now());
         INSERT INTO past SELECT 'notes', id, jsonb_build_object('body', 'draft' || id) FROM notes;
         CREATE FUNCTION remember() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER AS $$
             BEGIN INSERT INTO past VALUES (TG_TABLE_NAME, OLD.id, to_jsonb(OLD)); RETURN NULL; {ending} END $$; {}",
        triggers.concat()
    )
}

fn datasets(how: &str, keys: [&str; 2]) -> Vec<String> {
    let past = dataset(
        "past",
        &["row_id users delete when.kind = 'users'", "row_id notes delete when.kind = 'notes'"],
        keys[1],
    );
    vec![
        people(),
        dataset(
            "notes",
            &[&format!("user_id users {how}")],
            &format!("anonymize.body = 'null'\n{}", keys[0]),
        ),
        past,
    ]
}

#[tokio::test]
async fn what_an_erasure_sets_off_goes_too_whenever_the_trigger_writes_it() {
    for (trigger, ending) in [
        (TRIGGER, ""),
        (DEFERRED, ""),
        (TRIGGER, "EXCEPTION WHEN unique_violation THEN RETURN NULL;"),
    ] {
        for (how, left) in [
            ("delete", "draft2 draft3"),
            ("anonymize", "draft1 draft2 draft3"),
            ("detach", "draft1 draft2 draft3"),
        ] {
            let (tables, datasets) = (
                tables(trigger, ending) + BILLS,
                [datasets(how, ["", ""]), vec![kept_bills()]].concat(),
            );
            let (world, _workers) = World::small(&tables, "guard = true", &datasets).await;

            world.erase_account("1").await;

            assert_eq!(world.list(PAST).await, left, "{trigger} {ending} {how}");
            assert_eq!(
                (world.kept("1"), world.count("lapse.loose_ends").await),
                ("bills:policy users:shell".to_owned(), 0)
            );
            world.lapse(&["audit"]).succeeds();
        }
    }
}

#[tokio::test]
async fn so_does_what_expiry_a_request_or_a_rehearsal_sets_off() {
    let trial = Trial::new(&tables(TRIGGER, ""), "", &datasets("anonymize", ["", ""])).await;
    assert_eq!(trial.findings(&["account", "1"]).await, "");
    for (period, left) in [("delete_after", "draft1"), ("anonymize_after", "draft1 draft3")] {
        let keys = format!("clock = 'at'\n{period} = '1 year'\n{ON_REQUEST}");
        let (world, _workers) =
            World::small(&tables(TRIGGER, ""), "", &datasets("delete", [&keys, ""])).await;

        world.run_job("purge").await;
        assert_eq!(
            counts(&world.delete_rows("notes", &[2]).await["datasets"]),
            "notes:1/0/0 past:2/0/0"
        );

        assert_eq!(world.list(PAST).await, left);
    }
}

#[tokio::test]
async fn history_that_is_found_by_an_address_or_only_anonymized_is_seen_to() {
    let links = [
        "was users delete path = 'email', references = 'email', ignore_case = true",
        "row_id notes anonymize when.kind = 'notes'",
    ];
    let mut datasets = datasets("delete", ["", ""]);
    datasets[2] = dataset("past", &links, "anonymize.was.paths.body = 'null'");
    let (world, _workers) = World::small(&tables(TRIGGER, ""), "", &datasets).await;
    let gate = world.close_gate("BEFORE DELETE ON past FOR EACH ROW").await;
    world.accept_warnings().await;
    world.publish(&erase(1)).await;
    gate.reached().await;
    assert_eq!(
        (
            world.count("lapse.loose_ends").await,
            world.count("lapse.loose_ends e WHERE e::text ~* 'alder'").await
        ),
        (2, 0)
    );

    gate.open().await;
    world.expect("account.erased", json!({})).await;

    assert_eq!(world.list(PAST).await, "- - draft2 draft3");
}

#[tokio::test]
async fn history_under_a_floor_is_in_the_receipt_and_a_later_hold_keeps_it() {
    let tables = tables(TRIGGER, "") + "DELETE FROM past WHERE row_id = 1";
    let (world, _workers) = World::small(
        &tables,
        "",
        &datasets("delete", ["", "clock = 'at'\nkeep_at_least = '1 year'"]),
    )
    .await;
    world.erase_account("1").await;
    assert_eq!(world.kept("1"), "past:floor");
    world.move_clock("2 years").await;
    world.deliver(&hold("case", json!({ "account_id": 1 }))).await;
    world.run_job("accounts").await;
    assert_eq!(world.list(PAST).await, "Alder Quill Alder Quill draft2 draft3");

    world.deliver(&release("case")).await;
    world.run_job("accounts").await;

    assert_eq!(world.list(PAST).await, "draft2 draft3");
}

#[tokio::test]
async fn children_that_a_trigger_keeps_up_to_date_or_that_others_write_meanwhile_stay() {
    let refresh = "CREATE TABLE words (note_id int, word text); INSERT INTO words VALUES (1, 'old');
        CREATE FUNCTION refresh() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER AS $$ BEGIN
            UPDATE words SET word = 'touched' WHERE note_id = NEW.id; INSERT INTO words VALUES (NEW.id, 'new'); RETURN NULL; END $$;
        CREATE TRIGGER refresh AFTER UPDATE ON notes FOR EACH ROW EXECUTE FUNCTION refresh()";
    let datasets =
        [datasets("detach", ["", ""]), vec![dataset("words", &["note_id notes delete"], "")]]
            .concat();
    let (world, _workers) = World::small(&(tables(TRIGGER, "") + refresh), "", &datasets).await;
    let gate = world.close_gate("AFTER UPDATE ON notes FOR EACH ROW").await;
    world.publish(&erase(1)).await;
    gate.reached().await;
    world.sql(r#"INSERT INTO past VALUES ('notes', 1, '{"body": "meanwhile"}')"#).await;

    gate.open().await;
    world.expect("account.erased", json!({})).await;

    assert_eq!(world.list(PAST).await, "draft1 draft2 draft3 meanwhile");
    assert_eq!(world.list("word FROM words").await, "new touched");
}
