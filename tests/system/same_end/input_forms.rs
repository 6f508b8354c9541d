//! Input as people and programs really write it.

use crate::support::*;

#[tokio::test]
async fn a_policy_is_the_same_in_any_encoding_and_line_ending() {
    let world = World::chat().await;
    let windows = format!("\u{feff}{}", CHAT_POLICY.replace('\n', "\r\n"));
    let utf16 =
        |bytes: fn(u16) -> [u8; 2]| windows.encode_utf16().flat_map(bytes).collect::<Vec<_>>();

    for bytes in [windows.clone().into_bytes(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)] {
        let set_up = world.lapse(&["setup", "--policy", &world.file("policy.toml", bytes)]);
        assert_mentions(set_up.succeeds(), "version 1 is already in force");
    }
    let respelt = CHAT_POLICY
        .replace("\"12 months\"", "\"1 Year\"")
        .replace("\"30 days\"", "\"P30D\"")
        .replace("\"0 days\"", "\"0d\"");
    assert_mentions(world.set_up(&respelt).succeeds(), "No row becomes newly due.");
    world.set_up(&CHAT_POLICY.replace("\"12 months\"", "\"1m\"")).fails(1, "ambiguous");
}

#[tokio::test]
async fn an_id_names_its_own_row_in_any_spelling_and_never_a_neighbour() {
    let uuid = |last: char| format!("0e37df36-f698-11e6-8dd4-cb9ced3df97{last}");
    for (key, ids, spelt) in [
        (
            "bigint",
            ["9007199254740993".to_owned(), "9007199254740992".to_owned()],
            "9007199254740993".to_owned(),
        ),
        (
            "numeric",
            ["18446744073709551615".to_owned(), "18446744073709551614".to_owned()],
            "18446744073709551615".to_owned(),
        ),
        ("uuid", [uuid('a'), uuid('b')], format!("\"{}\"", uuid('a').to_uppercase())),
        ("text", ["7".to_owned(), "07".to_owned()], "7".to_owned()),
    ] {
        let [named, neighbour] = ids;
        let tables = format!(
            "CREATE TABLE users (id {key} PRIMARY KEY); INSERT INTO users VALUES ('{named}'), ('{neighbour}')"
        );
        let world = World::new(
            &tables,
            "format = 1\naccount = { dataset = 'users', grace = '1d' }\ndatasets.users = {}",
        )
        .await;
        let _workers = world.start_all();
        let now = chrono::Utc::now()
            .with_timezone(&chrono::FixedOffset::west_opt(9 * 3600 + 1800).unwrap());
        let event =
            with(with(erase("ID"), "time", json!(now.to_rfc3339())), "data.extra", json!([1]));

        world
            .publish_raw(
                "erasure.requested",
                event.to_string().replace("\"ID\"", &spelt).as_bytes(),
                Default::default(),
            )
            .await;

        world.expect("account.erased", json!({ "account_id": named })).await;
        assert_eq!(world.ids("users").await, neighbour);
    }
}

#[tokio::test]
async fn events_are_ordered_by_their_instants_whatever_their_offsets() {
    let world = World::chat().await;
    let _workers = world.start_all();
    let at = |event, time: &str| with(event, "time", json!(time));

    for (account, cancelled) in
        [(1, "2020-01-01T03:00:01-09:00"), (2, "2020-01-02t01:59:59.999+14:00")]
    {
        world.deliver(&at(request(account), "2020-01-01T12:00:00Z")).await;
        world.deliver(&at(cancel(account), cancelled)).await;
    }

    assert_eq!(world.ids("users WHERE login_disabled").await, "2");
}
