//! One thing never stops the rest, cost grows with the work and not with the past, and `lapse status` goes by progress.

mod cost;
mod culprits;
mod queues;
mod status;

use crate::support::*;

/// Each of 40 accounts has three old notes. Account 7 has the notes 7, 107 and 207.
const NOTES: &str = "CREATE TABLE users (id int PRIMARY KEY, off bool NOT NULL DEFAULT false); INSERT INTO users SELECT generate_series(1, 40);
    CREATE TABLE notes (id int PRIMARY KEY, user_id int REFERENCES users, at timestamptz DEFAULT '2020-01-01');
    INSERT INTO notes SELECT id + n, id FROM users, generate_series(0, 200, 100) n ORDER BY 1;";
const EXPIRES: &str = "clock = 'at'\ndelete_after = '1 year'";

impl World {
    /// With all workers running, and no retries.
    async fn of_notes(more: &str) -> (Self, Process) {
        let datasets = [plain("users"), dataset("notes", &["user_id users delete"], EXPIRES)];
        let policy = small_policy("account.disable.off = true", &datasets);
        let mut world = Self::new(&format!("{NOTES}{more}"), &policy).await;
        world.set("LAPSE_RETRIES", 0);
        world.set("LAPSE_HTTP_ADDR", "127.0.0.1:0");
        let workers = world.start_all();
        (world, workers)
    }

    async fn schedule(&self, accounts: std::ops::RangeInclusive<i64>) {
        let (first, last) = (*accounts.start(), *accounts.end());
        self.publish_all(accounts.map(request), None).await;
        let scheduled = format!(
            "lapse.subjects WHERE kind = 'account' AND id::int BETWEEN {first} AND {last} AND state = 'scheduled'"
        );
        self.until(&format!("count(*) = {} FROM {scheduled}", last - first + 1)).await;
    }
}

/// A trigger that runs `body` before it deletes one of these notes.
fn poison(notes: &str, body: &str) -> String {
    format!(
        "CREATE FUNCTION poison() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER AS $$ BEGIN {body}; RETURN OLD; END $$;
         CREATE TRIGGER poison BEFORE DELETE ON notes FOR EACH ROW WHEN (OLD.{notes}) EXECUTE FUNCTION poison();"
    )
}
