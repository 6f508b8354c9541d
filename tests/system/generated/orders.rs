//! The order in which events arrive doesn't change the end state, with the brake and the last admin on. Deletion is
//! paused until all have arrived, since nothing undoes it.

use fastrand::Rng;

use crate::support::*;

const ACCOUNTS: i64 = 5;
const IS_QUIET: &str = "NOT EXISTS (SELECT FROM lapse.leavings WHERE wake_at IS NOT NULL) AND NOT EXISTS (TABLE lapse.outbox)";
const IS_SETTLED: &str =
    "NOT EXISTS (SELECT FROM lapse.runs WHERE wake_at IS NOT NULL AND work ->> 'work' <> 'remind')";
const SUBJECTS: &str = "concat_ws(':', kind, id, state, CASE WHEN state = 'scheduled' THEN brake END) FROM lapse.subjects WHERE state <> 'active'";

struct History {
    tables: String,
    policy: String,
    /// In the order of their times.
    events: Vec<Value>,
}

impl History {
    fn generate(random: &mut Rng) -> Self {
        // Accounts 1 and 2 are the admins.
        let seats = (1..=ACCOUNTS).flat_map(|account| [(1, account), (2, account)]);
        let seats = Vec::from_iter(seats.filter(|seat| *seat == (1, 1) || random.u8(0..3) > 0));
        let rows = Vec::from_iter(seats.iter().map(|seat| format!("{seat:?}"))).join(", ");
        let tables = format!(
            "CREATE TABLE orgs (id int PRIMARY KEY); INSERT INTO orgs VALUES (1), (2);
            CREATE TABLE users (id int PRIMARY KEY, is_off boolean NOT NULL DEFAULT false); INSERT INTO users SELECT generate_series(1, {ACCOUNTS});
            CREATE TABLE seats (org_id int REFERENCES orgs, user_id int REFERENCES users); INSERT INTO seats VALUES {rows};
            CREATE TABLE notes (id int PRIMARY KEY REFERENCES users); INSERT INTO notes SELECT id FROM users"
        );
        let keys = format!(
            "brake = {{ accounts_per_day = {}, workspaces_per_day = {} }}\naccount.disable.is_off = true
            members = {{ dataset = 'seats', admin_if = 'user_id <= 2', last_admin = 'refuse' }}",
            random.u8(0..3),
            random.u8(0..2)
        );
        let datasets = [
            plain("orgs"),
            plain("users"),
            dataset("seats", &["org_id orgs delete", "user_id users delete"], ""),
            dataset("notes", &["id users delete"], ""),
        ];
        let event = |hours: i64| {
            let (any, workspace) = (random.i64(1..=ACCOUNTS), random.i64(1..=2));
            let account = if random.bool() { any } else { random.i64(1..=2) };
            let event = match random.u8(0..12) {
                0..=2 => request(account),
                3 => cancel(account),
                4 => with(cancel(account), "data.actor", staff("super_admin")),
                5 | 6 => erase(account),
                7 => emergency(json!({ "account_id": account, "dataset": "notes" })),
                8 => delete_workspace(workspace),
                9 => restore_workspace(workspace),
                10 => emergency(json!({ "workspace_id": workspace })),
                _ => remove_member(workspace, any.max(3)),
            };
            hours_ago(hours, event)
        };
        let events = (1..=8).rev().map(event).collect();
        Self { tables, policy: small_policy(&keys, &datasets), events }
    }

    /// Each event is answered before the next is sent. Gives the subjects and the rows at the end.
    async fn play(&self, events: &[Value]) -> [String; 2] {
        let world = World::new(&self.tables, &self.policy).await;
        let _workers = world.start_all();
        world.call("pause --reason test").succeeds();
        for event in events {
            world.deliver(event).await;
        }
        world.until(IS_QUIET).await;
        world.call("resume").succeeds();
        world.until(IS_SETTLED).await;
        for job in ["workspaces", "accounts"] {
            world.run_job(job).await;
        }
        world.until(IS_SETTLED).await;
        let rows = "concat_ws(' ', ARRAY(SELECT users FROM users ORDER BY 1), ARRAY(SELECT seats FROM seats ORDER BY 1), ARRAY(TABLE notes ORDER BY 1))";
        [world.list(SUBJECTS).await, world.list(rows).await]
    }
}

fn in_words(events: &[Value]) -> String {
    let line = |event: &Value| format!("{} {} {}\n", event["time"], event["type"], event["data"]);
    events.iter().map(line).collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn events_in_any_order_end_as_they_do_in_the_order_of_their_times() {
    let (first, count) = (size("SEED", 1), size("ORDERS", 4));
    let (mut differences, mut braked) = (0, 0);
    for seed in first..first + count {
        let random = &mut Rng::with_seed(seed);
        let history = History::generate(random);
        let mut shuffled = history.events.clone();
        random.shuffle(&mut shuffled);
        let (right, found) = tokio::join!(history.play(&history.events), history.play(&shuffled));
        braked += u64::from(right[0].contains("waiting"));
        if found != right {
            differences += 1;
            println!(
                "SEED={seed}: {found:?}, and not {right:?}\n{}\n{}\n{}",
                history.tables,
                history.policy,
                in_words(&shuffled)
            );
        }
    }
    assert_eq!(differences, 0);
    assert!(braked > 0, "too little happened");
    println!(
        "orders: {count} histories ended alike in two orders, and in {braked} the brake was applied"
    );
}
