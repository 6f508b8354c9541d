//! Three people with names, for tests that look by value.

use super::{Value, World, assert_mentions, dataset, json, small_policy};

pub const PEOPLE: &str = "CREATE TABLE users (id int PRIMARY KEY, email text, name text);
    INSERT INTO users VALUES (1, 'alder@example.org', 'Alder Quill'), (2, 'birch@example.org', 'Birch Marsh'), (3, 'cedar@example.org', 'Cedar Vale');";
/// With [`kept_bills`], these make the first of them a shell.
pub const BILLS: &str = "CREATE TABLE bills (id int PRIMARY KEY, user_id int REFERENCES users); INSERT INTO bills VALUES (1, 1);";

pub fn people() -> String {
    dataset(
        "users",
        &[],
        "anonymize.email.template = 'gone-{random}@invalid'\nanonymize.name = 'null'",
    )
}

pub fn kept_bills() -> String {
    dataset("bills", &["user_id users keep"], "")
}

/// A database with no ledger, where Lapse's role may create nothing and has no broker.
pub struct Trial {
    pub world: World,
    pub policy: String,
}

impl Trial {
    pub async fn new(tables: &str, keys: &str, datasets: &[String]) -> Self {
        let mut world = World::before_setup(tables).await;
        world.sql("DROP SCHEMA lapse").await;
        world.variables.retain(|(name, _)| name == "DATABASE_URL");
        Self { world, policy: small_policy(keys, datasets) }
    }

    pub fn file(&self) -> String {
        self.world.file("policy.toml", &self.policy)
    }

    /// Rehearses in both formats, and checks that each changes no row, shows no value and has the right status.
    pub async fn rehearse(&self, arguments: &[&str]) -> Value {
        let (before, file) = (self.world.all_rows().await, self.file());
        let run = |more: &[&str]| {
            self.world.lapse(&[&["rehearse", "--policy", &file], arguments, more].concat())
        };
        let (words, json) = (run(&[]), run(&["--json"]));
        let report: Value =
            serde_json::from_str(&json.output()).unwrap_or_else(|_| panic!("{}", json.errors()));
        let findings = report["findings"].as_array().unwrap();
        for done in [&words, &json] {
            let said = done.output() + &done.errors();
            assert!(
                ["alder", "quill", "birch"]
                    .iter()
                    .all(|value| !said.to_lowercase().contains(value)),
                "{said}"
            );
            match findings.len() {
                0 => drop(done.succeeds()),
                count => drop(done.fails(1, &format!("{count} finding(s)"))),
            }
        }
        findings.iter().for_each(|finding| {
            assert_mentions(words.output(), finding["place"].as_str().unwrap())
        });
        assert_eq!(self.world.all_rows().await, before);
        report
    }

    /// Like `remains queue.args, shared lines`.
    pub async fn findings(&self, arguments: &[&str]) -> String {
        listed(&of_subjects(&self.rehearse(arguments).await), &["kind", "place"])
    }

    /// Edits the policy as the findings say.
    pub fn apply_fixes(&mut self, report: &Value) {
        let mut policy: toml::Table = self.policy.parse().unwrap();
        for finding in report["findings"].as_array().unwrap() {
            let lines = Vec::from_iter(
                finding["fix"].as_array().unwrap().iter().map(|line| line.as_str().unwrap()),
            );
            let fix: toml::Table = lines.join("\n").parse().unwrap();
            if let Some(ignored) = policy.get_mut("ignore").and_then(toml::Value::as_table_mut) {
                ignored.retain(|name, _| {
                    fix.get("datasets").is_none_or(|datasets| datasets.get(name).is_none())
                });
            }
            merge(&mut policy, fix);
        }
        self.policy = policy.to_string();
    }
}

/// A report's findings, less the warnings of `lapse check`.
pub fn of_subjects(report: &Value) -> Value {
    report["findings"]
        .as_array()
        .unwrap()
        .iter()
        .filter(|finding| finding["subjects"] != json!([]))
        .cloned()
        .collect()
}

fn merge(old: &mut toml::Table, new: toml::Table) {
    for (key, value) in new {
        match (old.get_mut(&key), value) {
            (Some(toml::Value::Table(old)), toml::Value::Table(new)) => merge(old, new),
            (_, value) => drop(old.insert(key, value)),
        }
    }
}

/// These fields of each item.
pub fn listed(items: &Value, fields: &[&str]) -> String {
    let item = |item: &Value| {
        Vec::from_iter(fields.iter().map(|name| item[name].to_string().replace('"', ""))).join(" ")
    };
    Vec::from_iter(items.as_array().unwrap().iter().map(item)).join(", ")
}
