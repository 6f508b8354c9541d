//! The brake that no policy has to ask for.

use super::*;

const WAITING: &str = "lapse.subjects WHERE brake = 'waiting' AND state = 'scheduled'";
const CLOSED: &str = "brake = { accounts_per_day = 0, workspaces_per_day = 0 }\n";

fn crowd(accounts: u32, workspaces: u32) -> String {
    format!(
        "CREATE TABLE orgs (id int PRIMARY KEY); INSERT INTO orgs SELECT generate_series(1, {workspaces});
        CREATE TABLE users (id int PRIMARY KEY, is_off boolean NOT NULL DEFAULT false); INSERT INTO users SELECT generate_series(1, {accounts});
        CREATE TABLE docs (id int PRIMARY KEY, org_id int REFERENCES orgs, created_at timestamptz DEFAULT '2020-01-01'); INSERT INTO docs SELECT id, id FROM orgs;
        CREATE TABLE notes (id int PRIMARY KEY, user_id int REFERENCES users, created_at timestamptz DEFAULT '2020-01-01'); INSERT INTO notes VALUES (1, 1), (2, 2), (3, 3)"
    )
}

fn datasets() -> [String; 4] {
    [
        plain("orgs"),
        plain("users"),
        dataset("docs", &["org_id orgs delete"], "deletable_by = ['company_admin']"),
        dataset("notes", &[OWN], "deletable_by = ['user', 'super_admin']"),
    ]
}

#[tokio::test]
async fn a_wrong_list_takes_the_larger_of_a_fixed_number_and_one_in_a_hundred() {
    for (accounts, workspaces, gone) in [(1000, 10, [100, 5]), (10_500, 700, [105, 7])] {
        let (world, _workers) = World::small(&crowd(accounts, workspaces), "", &datasets()).await;
        world.publish_all((1..=110).map(request).chain((1..=9).map(delete_workspace)), None).await;
        world.until("count(*) = 119 FROM lapse.subjects").await;
        for job in ["accounts", "workspaces"] {
            world.run_job(job).await;
        }
        let left = [world.count("users").await, world.count("orgs").await];
        assert_eq!([i64::from(accounts) - left[0], i64::from(workspaces) - left[1]], gone);
        assert_eq!(world.count(WAITING).await, 119 - gone[0] - gone[1]);
        world.expect("brake.applied", json!({ "kind": "account", "limit": gone[0] })).await;
    }
}

#[tokio::test]
async fn all_of_a_subjects_data_on_somebody_elses_say_waits_and_its_own_request_doesnt() {
    let (world, _workers) = World::small(&crowd(3, 4), CLOSED, &datasets()).await;
    let of = |workspace: i64| json!({ "workspace_id": workspace, "dataset": "docs" });
    let notes = |account: i64| json!({ "account_id": account, "dataset": "notes" });
    let wrong = with(emergency(of(2)), "data.reference", json!("bug"));
    for event in [emergency(of(1)), wrong.clone(), delete_data(staff("super_admin"), notes(1))] {
        world.deliver(&event).await;
    }
    for own in [delete_data(admin(3), of(3)), delete_data(user(2), notes(2))] {
        world.carry_out(&own).await;
    }
    assert_eq!([world.ids("docs").await, world.ids("notes").await], ["1 2 4", "1 3"]);
    world.call("status").fails(1, "need a person");

    world.call("brake cancel --reference bug --reason slip --yes").succeeds();
    world.expect("request.refused", json!({ "event_id": wrong["id"] })).await;
    world.call("brake release --reason genuine --yes").succeeds();
    world.until("count(*) = 4 FROM lapse.requests WHERE state = 'completed'").await;
    assert_eq!([world.ids("docs").await, world.ids("notes").await], ["2 4", "3"]);
}

#[tokio::test]
async fn calling_off_a_wrong_list_leaves_what_people_have_asked_for_themselves() {
    let policy = small_policy(&format!("{CLOSED}account.disable.is_off = true"), &datasets());
    let world =
        World::new(&crowd(4, 1), &policy.replace("account.grace = '0d'", "account.grace = '30d'"))
            .await;
    let _workers = world.start_all();
    for event in [request(1), erase(1), erase(2), hours_ago(24 * 31, request(3))] {
        world.deliver(&event).await;
    }
    let states = "id || state FROM lapse.subjects";
    world.call("brake cancel --reference art-17 --reason slip --yes").succeeds();
    assert_eq!(world.list(states).await, "1scheduled 2active 3scheduled");
    assert_eq!(world.ids("users WHERE is_off").await, "1 3");

    world.move_clock("31 days").await;
    world.run_job("accounts").await;
    assert_mentions(
        world.call("brake cancel --reason slip --yes").succeeds(),
        "2 request(s) are the subjects' own",
    );
    world.call("brake cancel account 3 --own --reason withdrawn --yes").succeeds();
    world.call("brake release --reason genuine --yes").succeeds();
    world.expect("account.erased", json!({ "account_id": "1" })).await;
    assert_eq!(world.ids("users WHERE NOT is_off").await, "2 3 4");
}

#[tokio::test]
async fn a_cancellation_counts_at_the_brake_whether_it_comes_before_or_after_the_request() {
    let (world, _workers) = World::small(&crowd(3, 1), CLOSED, &datasets()).await;
    let by_staff =
        |account| hours_ago(1, with(cancel(account), "data.actor", staff("super_admin")));
    let asked = |account| hours_ago(2, erase(account));
    for event in [asked(1), by_staff(1), by_staff(2), asked(2), by_staff(3), erase(3)] {
        world.deliver(&event).await;
    }
    assert_eq!(world.list("id || state FROM lapse.subjects").await, "1active 2active 3scheduled");
}

#[tokio::test]
async fn the_earliest_requests_pass_though_they_arrive_last() {
    let (world, _workers) =
        World::small(&crowd(5, 1), "brake.accounts_per_day = 2", &datasets()).await;
    world.call("pause --reason test").succeeds();
    for account in 1..=4 {
        world.deliver(&hours_ago(account, erase(account))).await;
    }
    world.call("resume").succeeds();
    world.until("count(*) = 2 FROM lapse.subjects WHERE state = 'erased'").await;
    assert_eq!([world.ids("users").await, world.ids(WAITING).await], ["1 2 5", "1 2"]);
}
