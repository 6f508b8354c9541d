//! A job that hands its workspaces out ends as one that erases them alone, though they share files, people and holds.

use fastrand::Rng;

use crate::support::*;

/// All but the last are due.
const WORKSPACES: u32 = 7;
const USERS: u32 = 10;
const BLOBS: u32 = 12;
const NOTES: u32 = 40;

/// They only report, so every part still comes to the one process that there is.
const MORE_REPLICAS: &str = "INSERT INTO lapse.consumers (id, queue, seen_at)
    SELECT gen_random_uuid(), 'timers', now() + interval '1 hour' FROM generate_series(1, 9)";

struct Case {
    tables: String,
    holds: Vec<Value>,
}

impl Case {
    fn generate(random: &mut Rng) -> Self {
        let mut values = |count: u32, limits: &[u32]| {
            let row = |id| {
                let others: String =
                    limits.iter().map(|most| format!(", {}", random.u32(1..=*most))).collect();
                format!("({id}{others})")
            };
            Vec::from_iter((1..=count).map(row)).join(", ")
        };
        let tables = format!(
            "CREATE TABLE orgs (id int PRIMARY KEY); INSERT INTO orgs SELECT generate_series(1, {WORKSPACES});
             CREATE TABLE users (id int PRIMARY KEY, org_id int REFERENCES orgs); INSERT INTO users VALUES {};
             CREATE TABLE blobs (id int PRIMARY KEY, key text); INSERT INTO blobs SELECT n, 'k' || n FROM generate_series(1, {BLOBS}) n;
             CREATE TABLE notes (id int PRIMARY KEY, org_id int REFERENCES orgs, editor_id int REFERENCES users, blob_id int REFERENCES blobs);
             INSERT INTO notes VALUES {}; INSERT INTO notes VALUES (0, 1, NULL, NULL)",
            values(USERS, &[WORKSPACES]),
            values(NOTES, &[WORKSPACES, USERS, BLOBS])
        );
        let scopes = [
            rows("notes", [random.u32(1..=NOTES)]),
            json!({ "account_id": random.u32(1..=USERS) }),
        ];
        let holds = scopes.into_iter().zip(["row", "account"]).map(|(scope, id)| hold(id, scope));
        Self { tables, holds: holds.take(random.usize(0..=2)).collect() }
    }

    /// Gives what is left, and how each subject stands.
    async fn play(&self, is_shared: bool) -> [String; 3] {
        let links = [
            "org_id orgs delete",
            "editor_id users detach",
            "blob_id blobs detach owns_parent = true",
        ];
        let datasets = [
            plain("orgs"),
            dataset("users", &["org_id orgs delete"], ""),
            dataset("blobs", &[], "files = ['key']"),
            dataset("notes", &links, ""),
        ];
        let world = World::before_setup(&self.tables).await;
        world.put_files(world.list("key FROM blobs").await.split(' '));
        let gate = world.close_gate("BEFORE DELETE ON notes FOR EACH ROW WHEN (OLD.id = 0)").await;
        world.set_up(&(small_policy("", &datasets) + OPEN_BRAKE)).succeeds();
        let _workers = world.start_all();
        for event in self.holds.iter().cloned().chain((1..WORKSPACES).map(delete_workspace)) {
            world.deliver(&event).await;
        }
        if is_shared {
            world.sql(MORE_REPLICAS).await;
        }
        world.publish(&timer("workspaces")).await;
        // A job hands nothing out in its first second.
        world.until("EXISTS (SELECT FROM pg_stat_activity WHERE datname = current_database() AND wait_event = 'PgSleep' AND xact_start < now() - interval '1 s')").await;
        gate.open().await;
        world.expect("job.completed", json!({})).await;
        assert_eq!(world.count("lapse.runs WHERE part_of IS NOT NULL").await > 0, is_shared);

        // One erasure can free rows for another that came before it.
        world.run_job("workspaces").await;
        assert!(world.ids("orgs").await.ends_with(&WORKSPACES.to_string()));
        world.call("verify").succeeds();
        let states = "concat_ws(':', kind, id, state) FROM lapse.subjects WHERE state <> 'active'";
        [world.all_rows().await, world.files(), world.list(states).await]
    }
}

#[tokio::test]
async fn a_job_in_parts_ends_as_it_does_on_one_replica() {
    let first = size("SEED", 1);
    for seed in first..first + size("CASES", 2) {
        let case = Case::generate(&mut Rng::with_seed(seed));
        let (alone, shared) = tokio::join!(case.play(false), case.play(true));
        assert_eq!(shared, alone, "SEED={seed}");
        assert_mentions(&alone[2], ":erased");
    }
}
