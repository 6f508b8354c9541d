//! Short policies for schemas of a few tables. Accounts are `users`, and workspaces are `orgs`.

use super::{Process, Value, World, emergency, erase, json, timer};

pub const ORGS_AND_USERS: &str =
    "CREATE TABLE orgs (id int PRIMARY KEY); INSERT INTO orgs VALUES (1), (2);
    CREATE TABLE users (id int PRIMARY KEY); INSERT INTO users VALUES (1), (2), (3);";
pub const SETTING: &str = "settings.s = { default = '12 months', min = '30 days', max = '7 years', shortening_delay = '0d' }\n";
pub const SEARCH: &str =
    "participants.search = { erases = ['accounts'], remind_after = '1 hour' }\n";
/// For the end of a policy, in a test that erases more subjects than a day allows.
pub const OPEN_BRAKE: &str =
    "\n[brake]\naccounts_per_day = 1000000\nworkspaces_per_day = 1000000\n";
/// For a dataset with a column `at`.
pub const BY_SETTING: &str = "clock = 'at'\ndelete_after.setting = 's'\n";

/// Each link is like `user_id users delete`, and may go on with more keys.
pub fn dataset(name: &str, links: &[&str], keys: &str) -> String {
    let link = |text: &&str| {
        let [column, to, how, more @ ..] = &Vec::from_iter(text.splitn(4, ' '))[..] else {
            panic!("{text}")
        };
        let more: String = more.iter().map(|keys| format!(", {keys}")).collect();
        format!("{{ column = '{column}', to = '{to}', on_delete = '{how}'{more} }}")
    };
    format!(
        "[datasets.{name}]\nlinks = [{}]\n{keys}\n",
        Vec::from_iter(links.iter().map(link)).join(", ")
    )
}

pub fn plain(name: &str) -> String {
    dataset(name, &[], "")
}

/// The jobs `accounts` and `workspaces` erase, with no grace. `purge` deletes from each dataset with a period.
pub fn small_policy(keys: &str, datasets: &[String]) -> String {
    let mut policy = "format = 1\naccount.dataset = 'users'\naccount.grace = '0d'
        jobs.accounts = { schedule = 'daily', erase = 'accounts' }\n"
        .to_owned();
    let named = |key: &str| {
        let own = datasets.iter().filter(|text| text.contains(key));
        Vec::from_iter(own.map(|text| &text["[datasets.".len()..text.find(']').unwrap()]))
    };
    if !named("[datasets.orgs]").is_empty() {
        policy += "workspace.dataset = 'orgs'\nworkspace.grace = '0d'
            jobs.workspaces = { schedule = 'daily', erase = 'workspaces' }\n";
    }
    let (delete, anonymize) = (named("delete_after"), named("anonymize_after"));
    if delete.len() + anonymize.len() > 0 {
        policy += &format!(
            "jobs.purge = {{ schedule = 'daily', delete = {delete:?}, anonymize = {anonymize:?} }}\n"
        );
    }
    format!("{policy}{keys}\n{}", datasets.concat())
}

impl World {
    /// With all workers running.
    pub async fn small(tables: &str, keys: &str, datasets: &[String]) -> (Self, Process) {
        let world = Self::new(tables, &small_policy(keys, datasets)).await;
        let workers = world.start_all();
        (world, workers)
    }

    /// What `lapse check` says of the policy that was last set up.
    pub fn findings(&self) -> String {
        let file = format!("{}/{}/policy.toml", self.servers.scratch, self.name);
        self.lapse(&["check", &file]).errors()
    }

    pub async fn erase_account(&self, id: &str) {
        self.publish(&erase(id)).await;
        self.expect("account.erased", json!({ "account_id": id })).await;
    }

    pub async fn erase_workspace(&self, id: i64) {
        self.publish(&emergency(json!({ "workspace_id": id }))).await;
        self.expect("workspace.erased", json!({ "workspace_id": id.to_string() })).await;
    }

    /// Runs a job that must fail, and gives the reason.
    pub async fn fail_job(&self, job: &str) -> String {
        self.publish(&timer(job)).await;
        self.expect("job.failed", json!({ "job": job })).await["reason"]
            .as_str()
            .unwrap()
            .to_owned()
    }

    pub fn receipt(&self, kind: &str, id: &str) -> Value {
        serde_json::from_str::<Value>(&self.lapse(&["receipt", kind, id]).succeeds()).unwrap()["receipt"].take()
    }

    /// What the account's receipt lists as kept, like `users:shell`.
    pub fn kept(&self, account: &str) -> String {
        let entry =
            |kept: &Value| format!("{}:{}", kept["dataset"], kept["reason"]).replace('"', "");
        Vec::from_iter(
            self.receipt("account", account)["kept"].as_array().unwrap().iter().map(entry),
        )
        .join(" ")
    }

    /// Takes the object store away, or brings it back.
    pub fn toggle_store(&self) {
        let (there, away) = (self.objects(), self.objects().with_extension("away"));
        std::fs::rename(&there, &away).or_else(|_| std::fs::rename(&away, &there)).unwrap();
    }
}
