//! JSON that a text column spells.

use super::*;

fn hooks(type_name: &str) -> String {
    format!(
        r#"{PEOPLE} CREATE TABLE hooks (id int PRIMARY KEY, payload {type_name} NOT NULL);
         INSERT INTO hooks VALUES (1, '{{"user": {{"id": 1, "mail": "m"}}, "to": [1, 2]}}'), (2, '{{"user": {{"id": 2}},  "to": [1]}}'),
             (3, 'ping'), (4, ''), (5, '{{"user": {{"id": 1'), (6, '{{"user": {{"id": "1"}}, "note": "\u0000"}}'), (7, repeat('[', 200000)), (8, '1');"#
    )
}

const PAYLOADS: &str =
    "concat(id, '=', replace(payload, ' ', '')) FROM hooks WHERE id IN (1, 2, 3)";

#[tokio::test]
async fn a_path_finds_its_rows_and_a_row_that_is_no_json_stops_nothing() {
    for type_name in ["text", "varchar"] {
        let datasets = [people(), dataset("hooks", &["payload users delete path = 'user.id'"], "")];
        let (world, _workers) = World::small(&hooks(type_name), "", &datasets).await;
        world.deliver(&hold("case", json!({ "account_id": 2 }))).await;
        assert_mentions(world.extract("1").ids(), "hooks");

        world.erase_as_planned("1").await;

        assert_eq!(world.ids("hooks").await, "2 3 4 5 7 8");
        assert!(world.as_application("DELETE FROM hooks WHERE id = 2").await.is_err());
        world.as_application("DELETE FROM hooks WHERE id <> 2").await.unwrap();
    }
}

#[tokio::test]
async fn only_the_paths_are_rewritten() {
    let links = ["payload users anonymize path = 'user.id'", "payload users detach path = 'to.*'"];
    let datasets =
        [people(), dataset("hooks", &links, "anonymize.payload.paths.'user.mail' = 'null'")];
    let (world, _workers) = World::small(&hooks("text"), "", &datasets).await;

    world.erase_account("1").await;

    let left = r#"1={"to":[2],"user":{"id":null,"mail":null}} 2={"to":[],"user":{"id":2}} 3=ping"#;
    assert_eq!(world.list(PAYLOADS).await, left);
}

#[tokio::test]
async fn a_shell_keeps_only_its_link_and_a_text_with_none_is_overwritten_whole() {
    let tables = hooks("text")
        + "ALTER TABLE hooks ADD owner int; UPDATE hooks SET owner = 3 WHERE id IN (1, 3);
        CREATE TABLE marks (hook int REFERENCES hooks); INSERT INTO marks VALUES (1), (3)";
    let links = ["owner users delete", "payload users keep path = 'user.id'"];
    let hooks = dataset("hooks", &links, "account_via = 'owner'\nanonymize.payload.value = 'gone'");
    let (world, _workers) =
        World::small(&tables, "", &[people(), hooks, dataset("marks", &["hook hooks keep"], "")])
            .await;

    world.erase_account("3").await;

    assert_eq!(
        world.list(PAYLOADS).await,
        r#"1={"user":{"id":1}} 2={"user":{"id":2},"to":[1]} 3=gone"#
    );
}

#[tokio::test]
async fn check_warns_of_a_column_with_no_json_at_all() {
    let datasets = [people(), dataset("hooks", &["payload users delete path = 'user.id'"], "")];
    let (world, _workers) = World::small(&hooks("text"), "", &datasets).await;
    assert!(!world.findings().contains("JSON"));

    world.sql("UPDATE hooks SET payload = E'user:\n  id: 1'").await;

    assert_mentions(world.findings(), "no sampled row has JSON in `hooks.payload`");
}
