//! Many requests for accounts at once, which share transactions.

use crate::support::*;

/// Accounts 101 to 400 each have `id % 3` sessions.
async fn crowd() -> World {
    let world = World::chat().await;
    world
        .sql(
            "INSERT INTO users (id, email, full_name, login_disabled) SELECT n, n, 'u', n % 10 = 0 FROM generate_series(101, 400) n;
             INSERT INTO sessions SELECT n * 10 + k, n, 1, n * 10 + k, '2999-01-01'
             FROM generate_series(101, 400) n, generate_series(1, n % 3) k",
        )
        .await;
    world
}

async fn queue(world: &World, events: impl IntoIterator<Item = Value>) {
    world.publish_all(events, None).await;
}

const SCHEDULED: &str = "lapse.subjects WHERE state = 'scheduled'";

#[tokio::test]
async fn each_request_of_a_wave_has_its_own_counts_events_and_way_back() {
    let world = crowd().await;
    queue(&world, (101..=300).map(request)).await;
    let _workers = world.start_all();

    world.until(&format!("count(*) = 200 FROM {SCHEDULED}")).await;
    assert_eq!(world.list("count(DISTINCT xmin::text) < 100 FROM lapse.inbox").await, "true");
    let miscounted = "lapse.subjects s LEFT JOIN lapse.subject_counts c USING (kind, id)
                      WHERE coalesce(deleted, 0) <> s.id::int % 3";
    assert_eq!(world.count(miscounted).await, 0);
    assert_eq!(world.count("sessions WHERE user_id BETWEEN 101 AND 300").await, 0);
    assert_eq!(world.count("sessions WHERE user_id > 300").await, 100);
    assert_eq!(world.count("users WHERE id > 100 AND login_disabled").await, 210);
    for event in ["account.deletion_scheduled", "notification.requested", "event.accepted"] {
        assert_eq!(world.claim_all(event).await, 200, "{event}");
    }
    for account in [150, 151] {
        world.deliver(&cancel(account)).await;
    }
    assert_eq!(world.ids("users WHERE id IN (150, 151) AND login_disabled").await, "150");
    world.lapse(&["verify"]).succeeds();
}

#[tokio::test]
async fn odd_requests_in_a_wave_end_as_they_would_alone() {
    let world = crowd().await;
    let (twice, foreign) = (request(102), with(request(350), "data.actor", user(351)));
    let odd = [twice.clone(), twice, request(103), foreign.clone(), request(999), request("x")];
    let events = (103..=150).map(request).chain(odd).chain((151..=200).map(request));
    queue(&world, events.chain([erase(360), erase(998)])).await;
    let _workers = world.start_all();

    assert_mentions(world.dead_letter("accounts").await.reason(), "not a valid");
    world.expect("account.erased", json!({ "account_id": "360" })).await;
    world.until("count(*) = 104 FROM lapse.inbox").await;
    assert_eq!(world.count(SCHEDULED).await, 99);
    assert_eq!(
        world.list("subject_id FROM lapse.inbox WHERE refusal IS NOT NULL").await,
        "350 998 999"
    );
    assert_eq!(world.list("subject_id FROM lapse.inbox WHERE is_moot").await, "103");
    assert_eq!(world.claim_all("account.deletion_scheduled").await, 99);
    assert_eq!(world.ids("users WHERE id BETWEEN 359 AND 361").await, "359 361");
    assert_eq!(world.count("sessions WHERE user_id = 350").await, 2);
}

#[tokio::test]
async fn an_account_that_is_locked_or_refused_holds_up_no_other() {
    let world = crowd().await;
    world.sql("ALTER TABLE users ADD CHECK (id <> 171 OR NOT login_disabled)").await;
    let mut application = world.database.begin().await.unwrap();
    sqlx::raw_sql("SELECT FROM users WHERE id = 133 FOR UPDATE")
        .execute(&mut *application)
        .await
        .unwrap();
    queue(&world, (101..=200).map(request)).await;
    let _workers = world.start_all();

    world.until(&format!("count(*) = 98 FROM {SCHEDULED}")).await;
    assert_eq!(world.count(&format!("{SCHEDULED} AND id IN ('133', '171')")).await, 0);
    application.commit().await.unwrap();

    world.until(&format!("count(*) = 99 FROM {SCHEDULED}")).await;
    assert_mentions(world.dead_letter("accounts").await.reason(), "users_check");
    assert_eq!(world.ids("users WHERE id BETWEEN 101 AND 200 AND NOT login_disabled").await, "171");
}

#[tokio::test]
async fn a_worker_that_dies_in_a_group_loses_none_of_it_and_applies_none_twice() {
    let world = crowd().await;
    let gate = world
        .close_gate("AFTER INSERT ON lapse.notices FOR EACH ROW WHEN (NEW.subject_id = '180')")
        .await;
    queue(&world, (101..=300).map(request)).await;
    let mut workers = world.start_all();
    gate.reached().await;
    workers.kill_and_restart();
    gate.open().await;

    world.until(&format!("count(*) = 200 FROM {SCHEDULED}")).await;
    for table in ["requests", "subject_events", "notices", "inbox"] {
        assert_eq!(world.count(&format!("lapse.{table}")).await, 200, "{table}");
    }
    assert_eq!(world.list("sum(deleted) FROM lapse.subject_counts").await, "200");
    assert_eq!(world.count("sessions WHERE user_id > 300").await, 100);
}

#[tokio::test]
async fn each_answer_of_a_wave_goes_on_with_its_own_trace() {
    let world = crowd().await;
    world
        .sql(
            "CREATE TABLE lapse.sent AS SELECT data, traceparent FROM lapse.outbox WHERE false;
             CREATE FUNCTION keep() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER AS $$
             BEGIN INSERT INTO lapse.sent VALUES (NEW.data, NEW.traceparent); RETURN NULL; END $$;
             CREATE TRIGGER keep AFTER INSERT ON lapse.outbox FOR EACH ROW EXECUTE FUNCTION keep()",
        )
        .await;
    for account in 101..=200_u32 {
        let trace = format!("00-{account:032x}-00f067aa0ba902b7-01");
        let (body, headers) =
            (request(account).to_string(), with_headers(&[("traceparent", &trace)]));
        world.publish_raw("account.deletion_requested", body.as_bytes(), headers).await;
    }
    let _workers = world.start_all();

    world.until(&format!("count(*) = 100 FROM {SCHEDULED}")).await;
    let is_own = |id| format!("substr(traceparent, 4, 32) = lpad(to_hex(({id})::int), 32, '0')");
    assert_eq!(
        world.count(&format!("lapse.sent WHERE {}", is_own("data->>'account_id'"))).await,
        300
    );
    assert_eq!(world.count(&format!("{SCHEDULED} AND {}", is_own("id"))).await, 100);
}

#[tokio::test]
async fn the_brake_counts_a_wave_exactly_and_is_applied_once() {
    let world = crowd().await;
    world.set_up(&format!("{CHAT_POLICY}\n[brake]\naccounts_per_day = 30")).succeeds();
    queue(&world, (101..=200).map(erase)).await;
    let _workers = world.start_all();

    world.until(&format!("count(*) = 70 FROM {SCHEDULED} AND brake = 'waiting'")).await;
    world.until("count(*) = 30 FROM lapse.subjects WHERE state = 'erased'").await;
    assert_eq!(world.claim_all("brake.applied").await, 1);
    assert_eq!(world.count("users WHERE id > 100").await, 270);
}

/// Each account has a key that a call refers to, a key that nothing does, and a session in Redis.
#[tokio::test]
async fn a_wave_may_spell_ids_otherwise_and_revokes_each_kind_of_credential() {
    for key in ["citext", "text COLLATE caseless"] {
        let tables = format!(
            "CREATE EXTENSION citext;
             CREATE COLLATION caseless (provider = icu, locale = 'und-u-ks-level2', deterministic = false);
             CREATE TABLE users (id {key} PRIMARY KEY, status text);
             CREATE TABLE keys (id int PRIMARY KEY, user_id {key} REFERENCES users, secret text);
             CREATE TABLE calls (id int PRIMARY KEY, key_id int REFERENCES keys);
             INSERT INTO users SELECT 'Sam' || n, 'plan ' || n FROM generate_series(1, 81) n;
             INSERT INTO keys SELECT n * 2 + k, 'sAM' || n, 's' FROM generate_series(1, 81) n, generate_series(0, 1) k;
             INSERT INTO calls SELECT n, n * 2 FROM generate_series(1, 81) n"
        );
        let datasets = [
            plain("users"),
            dataset("keys", &["user_id users delete"], "revoke = true\nanonymize.secret = 'null'"),
            dataset("calls", &["key_id keys delete"], ""),
        ];
        let keys = "account.disable.status = 'off'\nredis.own.pattern = 'session:{account_id}:*'";
        let policy = small_policy(keys, &datasets).replace("'0d'", "'30 days'");
        let world = World::new(&tables, &policy).await;
        world.tell_redis((1..=81).map(|n| format!("SET session:Sam{n}:a x"))).await;
        queue(&world, (1..=80).map(|n| request(format!("SAM{n}")))).await;
        let _workers = world.start_all();

        world.until(&format!("count(*) = 80 FROM {SCHEDULED}")).await;
        world.settle().await;
        assert_eq!(world.list("count(DISTINCT xmin::text) < 40 FROM lapse.inbox").await, "true");
        assert_eq!(world.ids("keys WHERE secret IS NOT NULL").await, "162 163", "{key}");
        assert_eq!((world.count("keys").await, world.count("calls").await), (82, 81));
        assert_eq!(world.redis_keys().await, "session:Sam81:a", "{key}");
        world.deliver(&cancel("sam40")).await;
        assert_eq!(world.list("status FROM users WHERE status <> 'off'").await, "plan 40 plan 81");
    }
}
