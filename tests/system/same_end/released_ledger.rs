//! Upgrades from what the programs of earlier releases really wrote. Each has a folder in tests/fixtures.

mod from_0_1;
mod from_0_2;

use lapin::BasicProperties;
use lapin::types::{AMQPValue, FieldTable};

use crate::support::*;

const STATES: &str = "id || ':' || state FROM lapse.subjects WHERE kind = 'account'";

/// A database, a store and queues, as a release left them.
struct Release {
    folder: &'static str,
    /// How many of the migrations it had.
    format: usize,
    /// The keys in the object store, separated by spaces.
    files: &'static str,
    /// The time of the upgrade by the server's real clock, which has moved on since.
    real_time: &'static str,
    /// The time of the upgrade by Lapse's clock, which the tests stop there.
    upgraded_at: &'static str,
}

impl Release {
    fn read(&self, name: &str) -> String {
        let path = format!("{}/fixtures/{}/{name}", env!("CARGO_MANIFEST_DIR"), self.folder);
        std::fs::read_to_string(&path).expect(&path)
    }

    fn json_lines(&self, name: &str) -> Vec<Value> {
        self.read(name).lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }

    fn policy(&self) -> String {
        self.read("policy.toml")
    }

    /// Before the new `lapse setup`.
    async fn load(&self) -> World {
        let world = World::before_setup(&self.read("tables.sql")).await;
        let migrations = first_migrations(self.format);
        let data = self.read("database.sql").replace("{policy}", &self.policy());
        world
            .sql(&format!("BEGIN; SET LOCAL ROLE lapse; {migrations} RESET ROLE; {data} COMMIT"))
            .await;
        let elapsed = format!("(now() - '{}')", self.real_time);
        world
            .sql(&format!(
                "UPDATE lapse.runs SET wake_at = wake_at + {elapsed};
                 UPDATE lapse.objects SET retry_at = retry_at + {elapsed}"
            ))
            .await;
        world.stop_clock_at(self.upgraded_at).await;
        world.put_files(self.files.split(' '));
        world
    }

    /// After the new `lapse setup`, with the old messages in their queues and no worker running.
    async fn upgrade(&self) -> World {
        let world = self.load().await;
        world.set_up(&self.policy()).succeeds();
        for message in self.json_lines("messages.jsonl") {
            let text = |name: &str| message[name].as_str().unwrap();
            let (body, properties) = (text("body").as_bytes(), properties(&message["properties"]));
            if text("exchange") == "platform.events" {
                world.publish_raw(text("routing_key"), body, properties).await;
            } else {
                world.replay(text("queue"), DeadLetter { body: body.into(), properties }).await;
            }
        }
        world
    }

    /// Gives the event the time of the stopped clock.
    fn at_upgrade(&self, event: Value) -> Value {
        with(event, "time", json!(self.upgraded_at))
    }

    async fn run_job(&self, world: &World, job: &str) {
        world.publish(&self.at_upgrade(timer(job))).await;
        world.expect("job.completed", json!({ "job": job })).await;
    }

    /// Answers the participant's next request, and waits for the erasure to end.
    async fn confirm(&self, world: &World, account: &str) {
        let asked =
            world.expect("participant.erasure_requested", json!({ "account_id": account })).await;
        world.publish(&self.at_upgrade(confirm(&asked))).await;
        world.expect("account.erased", json!({ "account_id": account })).await;
    }

    fn receipts(&self) -> impl Iterator<Item = Value> {
        self.json_lines("receipts.jsonl").into_iter().map(|mut document| document["receipt"].take())
    }

    /// Checks the chain of evidence, and each old receipt against it.
    fn assert_verifies(&self, world: &World) {
        world.lapse(&["verify"]).succeeds();
        let key = world.file("signing.pub", self.read("signing.pub"));
        for document in self.read("receipts.jsonl").lines() {
            let receipt = world.file("receipt.json", document);
            world.lapse(&["verify", &receipt, "--key", &key, "--chain"]).succeeds();
        }
    }
}

fn first_migrations(count: usize) -> String {
    let folder = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/../migrations")).unwrap();
    let mut paths: Vec<_> = folder.map(|entry| entry.unwrap().path()).collect();
    paths.retain(|path| path.extension().is_some_and(|extension| extension == "sql"));
    paths.sort();
    paths[..count].iter().map(|path| std::fs::read_to_string(path).unwrap()).collect()
}

fn properties(stored: &Value) -> BasicProperties {
    let mut headers = FieldTable::default();
    for (name, value) in stored["headers"].as_object().unwrap() {
        let value = match value.as_str() {
            Some(text) => AMQPValue::LongString(text.into()),
            None => AMQPValue::LongLongInt(value.as_i64().unwrap()),
        };
        headers.insert(name.as_str().into(), value);
    }
    let properties = BasicProperties::default()
        .with_headers(headers)
        .with_delivery_mode(2)
        .with_content_type(stored["content_type"].as_str().unwrap().into())
        .with_message_id(stored["message_id"].as_str().unwrap().into());
    match stored["expiration"].as_str() {
        Some(delay) => properties.with_expiration(delay.into()),
        None => properties,
    }
}

/// A fresh receipt may have more fields.
fn assert_same_facts(world: &World, old: &Value) {
    let kind = if old["account_id"].is_null() { "workspace" } else { "account" };
    let id = old[format!("{kind}_id")].as_str().unwrap();
    let mut fresh: Value =
        serde_json::from_str(&world.lapse(&["receipt", kind, id]).succeeds()).unwrap();
    for field in ["missing", "kept"] {
        assert_eq!(
            fresh["receipt"]["files"].as_object_mut().unwrap().remove(field),
            Some(json!(0))
        );
    }
    for (field, value) in old.as_object().unwrap() {
        if !["issued_at", "evidence"].contains(&field.as_str()) {
            assert_eq!(fresh["receipt"].get(field), Some(value), "`{field}` of {kind} {id}");
        }
    }
}
