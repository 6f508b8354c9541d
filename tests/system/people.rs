//! What the application's developer, Legal, on-call and the data subject get from Lapse.

mod answers;
mod blockers;
mod brake;
mod extracts;
mod guides;
mod holds;
pub mod receipts;
mod saved_files;
mod terminal;
mod views;

use lapin::BasicProperties;

use crate::support::*;

const NOTES: &str = "CREATE TABLE orgs (id int PRIMARY KEY, created_at timestamptz DEFAULT '2020-01-01'); INSERT INTO orgs VALUES (1), (2);
    CREATE TABLE notes (id int PRIMARY KEY, org_id int REFERENCES orgs, user_id int REFERENCES users, at timestamptz, body text, scan text);
    INSERT INTO notes VALUES (1, 1, 1, now() - interval '18 months', 'mine', 'scans/1'), (2, 2, 2, now() - interval '18 months', 'theirs', 'scans/2');";

fn notes_policy(keys: &str) -> String {
    let notes = dataset(
        "notes",
        &["org_id orgs delete", "user_id users delete"],
        &format!("{BY_SETTING}files = ['scan']\ndeletable_by = ['user']"),
    );
    small_policy(&format!("{SETTING}{keys}"), &[plain("orgs"), people(), notes])
}

impl World {
    /// Accounts 1 and 2 each have a note, in workspaces 1 and 2. All workers are running.
    async fn with_notes(keys: &str) -> (Self, Process) {
        let world = Self::new(&format!("{PEOPLE}{NOTES}"), &notes_policy(keys)).await;
        world.put_files(["scans/1", "scans/2"]);
        let workers = world.start_all();
        (world, workers)
    }

    async fn publish_body(&self, event_type: &str, id: &str, body: impl AsRef<[u8]>) {
        self.publish_raw(
            event_type,
            body.as_ref(),
            BasicProperties::default().with_message_id(id.into()),
        )
        .await;
    }

    async fn accepted(&self, event: &Value) -> Value {
        self.publish(event).await;
        self.expect("event.accepted", json!({ "event_id": event["id"] })).await
    }

    /// Has receipts signed from now on, and gives the private key's file.
    fn sign_receipts(&mut self) -> String {
        let key = self.file("signing", "") + ".pem";
        self.lapse(&["keygen", &key]).succeeds();
        self.set("LAPSE_SIGNING_KEY_FILE", &key);
        key
    }
}
