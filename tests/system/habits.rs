//! What real schemas do, beyond a child that points at its parent.

mod application_first;
mod counters;
mod files;
mod ghosts;
mod history;
mod inactive;
mod json_in_text;
mod last_admin;
mod last_mail;
mod lists;
mod made_keys;
mod named_values;
mod owned;
mod pins;
mod proposals;
mod refusals;
mod shared_keys;
mod year_end;

use crate::support::*;

const FATES: [&str; 3] = ["deleted", "anonymized", "detached"];
const OLD: &str = "now() - interval '2 years'";
const YEARLY: &str = "clock = 'at'\ndelete_after = '1 year'\n";
const ON_REQUEST: &str = "deletable_by = ['super_admin']\n";

impl World {
    /// What `lapse plan` says, like `blobs:1/0/0` for the rows deleted, anonymized and detached.
    fn foreseen(&self, what: &str, name: &str) -> String {
        counts(&self.lapse_json(&["plan", what, name])["datasets"])
    }

    /// The same, from a receipt.
    fn receipted(&self, kind: &str, id: &str) -> String {
        let (receipt, mut datasets) = (self.receipt(kind, id), json!({}));
        for fate in FATES {
            receipt[fate]
                .as_object()
                .unwrap()
                .iter()
                .for_each(|(name, rows)| datasets[name][fate] = rows.clone());
        }
        counts(&datasets)
    }

    /// Erases the account, and checks that `lapse plan` foresaw its receipt, and that an audit finds nothing.
    async fn erase_as_planned(&self, account: &str) {
        let foreseen = self.foreseen("account", account);
        self.erase_account(account).await;
        assert_eq!(self.receipted("account", account), foreseen);
        self.lapse(&["audit"]).succeeds();
    }

    async fn run_as_planned(&self, job: &str) {
        let foreseen = self.foreseen("job", job);
        assert_eq!(counts(&self.run_job(job).await["datasets"]), foreseen);
    }

    async fn defer(&self, account: i64) {
        self.publish(&erase(account)).await;
        self.expect("erasure.deferred", json!({ "account_id": account.to_string() })).await;
    }

    /// Ends the hold `case`, and waits for the erasure that it deferred.
    async fn release_for(&self, account: &str) {
        self.publish(&release("case")).await;
        self.expect("account.erased", json!({ "account_id": account })).await;
    }

    async fn delete_rows(&self, dataset: &str, ids: &[i64]) -> Value {
        self.carry_out(&delete_data(staff("super_admin"), rows(dataset, ids))).await
    }

    async fn clear_column(&self, dataset: &str, id: i64, column: &str) {
        let request = delete_data(staff("super_admin"), rows(dataset, [id]));
        self.carry_out(&with(request, "data.columns", json!([column]))).await;
    }
}

fn counts(datasets: &Value) -> String {
    let line = |(name, own): (&String, &Value)| {
        format!(
            "{name}:{}",
            FATES.map(|fate| own[fate].as_i64().unwrap_or(0).to_string()).join("/")
        )
    };
    let lines = datasets.as_object().unwrap().iter().map(line);
    Vec::from_iter(lines.filter(|line| !line.ends_with(":0/0/0"))).join(" ")
}
