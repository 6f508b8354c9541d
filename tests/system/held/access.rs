//! No hold stops the ending of access, or the setting of flags. What those set off still spares held rows.

use crate::support::*;

const TABLES: &str = "CREATE TABLE users (id int PRIMARY KEY, locked bool NOT NULL DEFAULT false, name text DEFAULT 'Alder',
                        held bool NOT NULL DEFAULT false, updated_at timestamptz);
    CREATE TABLE devices (id int PRIMARY KEY, user_id int REFERENCES users);
    CREATE TABLE drafts (id int PRIMARY KEY, user_id int REFERENCES users, device int);
    INSERT INTO users VALUES (1), (2), (3); INSERT INTO devices VALUES (1, 1), (2, 2), (3, 3), (4, 1);
    INSERT INTO drafts VALUES (1, 1, 1), (2, 2, 2), (3, 3, 3);";

async fn world(trigger: &str, body: &str, keys: &str) -> (World, Process) {
    let tables = format!(
        "{TABLES} CREATE FUNCTION tidy() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN {body}; RETURN new; END $$;
         CREATE {trigger} EXECUTE FUNCTION tidy()"
    );
    let own = |name, keys| dataset(name, &["user_id users delete"], keys);
    let datasets =
        [dataset("users", &[], keys), own("devices", "revoke = true"), own("drafts", "")];
    let (world, workers) = World::small(&tables, "account.disable.locked = true", &datasets).await;
    world.deliver(&hold("case", json!({ "account_id": 1 }))).await;
    (world, workers)
}

async fn state(world: &World) -> [String; 3] {
    [world.ids("users WHERE locked").await, world.ids("devices").await, world.ids("drafts").await]
}

#[tokio::test]
async fn access_ends_whole_and_a_person_is_told_of_the_held_rows_that_a_trigger_was_kept_from() {
    for (trigger, body) in [
        (
            "TRIGGER tidy AFTER UPDATE OF locked ON users FOR EACH ROW",
            "DELETE FROM drafts WHERE user_id = new.id",
        ),
        (
            "TRIGGER tidy AFTER DELETE ON devices FOR EACH ROW",
            "DELETE FROM drafts WHERE device = old.id",
        ),
        (
            "CONSTRAINT TRIGGER tidy AFTER DELETE ON devices INITIALLY DEFERRED FOR EACH ROW",
            "DELETE FROM drafts WHERE device = old.id",
        ),
    ] {
        let (world, _workers) = world(trigger, body, "").await;

        world.publish_all([request(1), request(2)], None).await;

        for id in ["1", "2"] {
            world.expect("account.deletion_scheduled", json!({ "account_id": id })).await;
        }
        let stop = world.expect("erasure.stopped", json!({})).await;
        assert_eq!(stop["account_id"], "1");
        assert_mentions(&stop["reason"], "the trigger tidy was kept from rows of `drafts`");
        assert_eq!(state(&world).await, ["1 2", "3", "1 3"]);
        assert_mentions(
            world.call("status").fails(1, "need a person").output(),
            "account 1 is stopped",
        );
    }
}

#[tokio::test]
async fn where_no_row_can_be_spared_the_rest_of_the_access_still_ends() {
    let (world, _workers) =
        world("TRIGGER tidy AFTER UPDATE OF locked ON users FOR EACH ROW", "TRUNCATE drafts", "")
            .await;
    world.sql("GRANT TRUNCATE ON drafts TO lapse").await;

    world.deliver(&request(1)).await;

    assert_mentions(
        &world.expect("erasure.stopped", json!({})).await["reason"],
        "would delete rows of `drafts`",
    );
    assert_eq!(state(&world).await, ["", "2 3", "1 2 3"]);
}

#[tokio::test]
async fn a_trigger_gets_no_more_into_a_held_row_than_its_time_when_that_is_flagged_disabled_or_restored()
 {
    let body = "new.name = NULL; new.updated_at = now()";
    let (world, _workers) =
        world("TRIGGER tidy BEFORE UPDATE ON users FOR EACH ROW", body, "hold_flag = 'held'").await;
    world.until("held FROM users WHERE id = 1").await;

    for event in [request(1), request(2)] {
        world.deliver(&event).await;
    }
    assert_eq!(world.ids("users WHERE locked").await, "1 2");
    world.deliver(&cancel(1)).await;

    assert_eq!(world.ids("users WHERE locked").await, "2");
    assert_eq!(world.ids("users WHERE name = 'Alder'").await, "1 3");
    assert_eq!(world.ids("users WHERE updated_at IS NOT NULL").await, "1 2");
}
