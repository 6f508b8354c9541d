//! "Erased" and the receipt are true, even when the policy is wrong.

mod buckets;
mod copies;
mod files;
mod migrations;
mod notes;
mod searches;
mod sessions;
mod updates;
mod warnings;

use crate::support::*;

const OWN: [&str; 1] = ["user_id users delete"];

impl World {
    /// With all workers running, under a policy that accepts no warning but those that it lists.
    async fn strict(tables: &str, keys: &str, datasets: &[String]) -> (Self, Process) {
        let world = Self::before_setup(tables).await;
        world.set_up_as_written(&small_policy(keys, datasets)).succeeds();
        let workers = world.start_all();
        (world, workers)
    }

    /// Asks for an erasure that must not be called erased, and gives the reason.
    async fn stop_of(&self, account: i64) -> String {
        self.publish(&erase(account)).await;
        let stop =
            self.expect("erasure.stopped", json!({ "account_id": account.to_string() })).await;
        assert_ne!(self.receipt("account", &account.to_string())["state"], "erased");
        stop["reason"].as_str().unwrap().to_owned()
    }

    /// The words of the person's own copy of their receipt.
    fn page(&self, account: &str) -> String {
        let page = self.call(&format!("receipt account {account} --html")).succeeds();
        page.split("<!-- receipt").next().unwrap().replace("&#39;", "'").replace("&#x27;", "'")
    }

    /// What the account's receipt admits to, like `shell users.name`.
    fn admitted(&self, account: &str) -> String {
        listed(&self.receipt("account", account)["accepted"], &["kind", "place"])
    }
}

/// A trigger that runs `body` as the table's owner.
fn trigger(name: &str, when: &str, body: &str) -> String {
    format!(
        "CREATE FUNCTION {name}() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER AS $$ BEGIN {body}; RETURN coalesce(NEW, OLD); END $$;
         CREATE TRIGGER {name} {when} FOR EACH ROW EXECUTE FUNCTION {name}();"
    )
}
