//! `lapse hold apply` and `release`. They go through the holds queue like any other event, and wait for its answer.

use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use chrono::Utc;
use clap::builder::NonEmptyStringValueParser;
use lapse_events::{Role, Structured, meant};
use lapse_ledger::answers::{self, Answer};
use lapse_ledger::{Ledger, Patience, blockers, holds};
use lapse_policy::{KeyPath, Problem};
use lapse_rulebook::{Rulebook, keepers};
use lapse_workers::{hold_targets, settings};
use serde_json::{Value, json};
use tokio::time::{Instant, sleep};

use crate::common::inputs::{ledger, policy_if_any};
use crate::common::output::{Format, cells, print_headed, say_hanging, say_wrapped};
use crate::common::progress;
use crate::common::wording::{self, MOST_LISTED};
use crate::operate::send::{Checked, SOURCE, publish};

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("start").required(true).args(["account", "workspace", "ids"]))]
pub(crate) struct Apply {
    /// A name for the hold, like the case's number. It is used once
    #[arg(value_name = "ID")]
    hold_id: String,
    #[arg(long, value_name = "ID")]
    account: Option<String>,
    #[arg(long, value_name = "ID")]
    workspace: Option<String>,
    /// Only the account's or workspace's rows of this dataset, or those in --ids
    #[arg(long, value_name = "NAME")]
    dataset: Option<String>,
    #[arg(long, alias = "id", value_name = "ID", num_args = 1.., value_delimiter = ',', requires = "dataset")]
    ids: Option<Vec<String>>,
    /// Kept in the ledger, so write no personal data
    #[arg(long, value_parser = NonEmptyStringValueParser::new())]
    reason: String,
    /// Tell the account or workspace, now and at the release
    #[arg(long)]
    notify: bool,
    #[command(flatten)]
    sender: Sender,
}

#[derive(clap::Args)]
pub(crate) struct Release {
    #[arg(value_name = "ID")]
    hold_id: String,
    /// A second person, for a role that may release only with approval
    #[arg(long, value_name = "ID")]
    approved_by: Option<String>,
    #[arg(long, value_name = "ROLE", value_parser = role, default_value = "legal")]
    approver_role: Role,
    #[command(flatten)]
    sender: Sender,
}

#[derive(clap::Args)]
struct Sender {
    /// Your own id
    #[arg(long, value_name = "ID")]
    actor: String,
    /// Your role, like legal
    #[arg(long, value_parser = role)]
    role: Role,
    /// How long to wait for the outcome
    #[arg(long, value_name = "SECONDS", default_value_t = 30)]
    timeout: u32,
    #[command(flatten)]
    format: Format,
}

fn role(written: &str) -> Result<Role, String> {
    let names = Role::ALL.map(Role::as_str);
    let name = meant(written, names.into_iter());
    let role = Role::ALL.into_iter().find(|role| Some(role.as_str()) == name);
    role.ok_or(format!("the roles are {}", names.join(", ")))
}

impl Apply {
    pub(super) async fn run(self) -> Result<()> {
        let Self { hold_id, sender, .. } = &self;
        let scope = json!({ "account_id": self.account, "workspace_id": self.workspace, "dataset": self.dataset, "ids": self.ids });
        let data = json!({ "hold_id": hold_id, "scope": scope, "reason": self.reason, "notify": self.notify });
        let ledger = ledger().await?;
        let checked = sender.compose("hold.applied", data)?;
        let mut tx = ledger.begin(Patience::Long).await?;
        let rulebook = Rulebook::load(&mut tx).await?;
        // A wrong scope would become a dead letter, which would stop other deletion.
        let targets = hold_targets(&mut tx, &rulebook, checked.event.clone()).await;
        let targets = targets.context("no hold was applied")?;
        let known = holds::find(&mut tx, hold_id).await?;
        if known.scope.as_ref().is_some_and(|scope| scope.0 != targets || !known.is_in_force()) {
            bail!(
                "no hold was applied: the id `{hold_id}` has been used, so give this hold a new one"
            );
        }
        tx.commit().await?;

        let answer = sender.send(&ledger, checked, "no deletion overtakes it meanwhile").await;
        let answer = answer.context("the hold is not in force")?;
        let mut tx = ledger.begin(Patience::Long).await?;
        progress::spinner("Counting what it covers");
        let covered = keepers::covered(&mut tx, &rulebook, &targets).await;
        let covered = covered.unwrap_or_else(|error| {
            eprintln!(
                "warning: the hold is in force, but what it covers can't be counted: {error}"
            );
            Vec::new()
        });
        let pinned = keepers::pinned_accounts(&mut tx, &rulebook, &targets).await.ok().flatten();
        let counts = Value::from_iter(covered.iter().cloned());
        let whole = json!({ "hold_id": hold_id, "in_force": true, "scope": targets, "covered": counts, "pinned_accounts": pinned, "warnings": answer.notes });
        sender.format.either(&whole, || {
            let scope = wording::scope(&targets, Some(&rulebook.policy), MOST_LISTED);
            say_wrapped(&format!("The hold {hold_id} is in force. It covers {scope}, with all that is added later."), ["", ""]);
            if !covered.is_empty() {
                let rows = |rows: Option<i64>| rows.map_or("not counted".to_owned(), |rows| rows.to_string());
                print_headed(["dataset", "rows now"], covered.iter().map(|(name, count)| cells![name, rows(*count)]));
            }
            match pinned {
                Some(0) => {}
                Some(count) => say_hanging(&format!("It also pins {count} other account(s), whose erasure would wait for its release.")),
                None => say_hanging("The other accounts that it pins can't be counted now."),
            }
            answer.notes.iter().for_each(|note| say_hanging(&format!("Warning: {note}.")));
        })
    }
}

impl Release {
    pub(super) async fn run(self) -> Result<()> {
        let Self { hold_id, sender, .. } = &self;
        let role = self.approver_role.as_str();
        let approver = self.approved_by.as_ref().map(|id| json!({ "id": id, "role": role }));
        let data = json!({ "hold_id": hold_id, "approved_by": approver });
        let checked = sender.compose("hold.released", data)?;
        let ledger = ledger().await?;
        let mut tx = ledger.begin(Patience::Long).await?;
        // If it were sent, a mistyped id would be remembered as released.
        let Some(hold) = holds::list(&mut tx, Some(hold_id), true).await?.pop() else {
            let in_force = holds::list(&mut tx, None, false).await?;
            let ids = in_force.iter().map(|hold| hold.hold_id.as_str());
            let message = format!("there is no hold `{hold_id}`, so none was released");
            bail!("{}", Problem::error(KeyPath::default(), message).suggest(hold_id, ids));
        };
        ensure!(hold.in_force, "the hold `{hold_id}` has been released already");
        let policy = policy_if_any(&mut tx).await;
        tx.commit().await?;
        let answer = sender.send(&ledger, checked, "the hold stands until then").await;
        answer.context("the hold was not released")?;
        sender.format.either(&json!({ "hold_id": hold_id, "in_force": false, "scope": hold.scope }), || {
            let scope = wording::scope(&hold.scope, policy.as_ref(), MOST_LISTED);
            let said = format!("The hold {hold_id} has ended. What is due of {scope} will be deleted, unless another hold covers it.");
            say_wrapped(&said, ["", ""]);
        })
    }
}

impl Sender {
    fn compose(&self, event_type: &str, mut data: Value) -> Result<Checked> {
        data["actor"] = json!({ "id": self.actor, "role": self.role.as_str() });
        let id = &uuid::Uuid::now_v7().to_string();
        let event = Structured { id, source: SOURCE, event_type, time: Utc::now(), data: &data };
        Ok(Checked::new(event)?)
    }

    /// Fails unless the event has had its effect. `meanwhile` is what holds true while it waits in its queue.
    async fn send(&self, ledger: &Ledger, checked: Checked, meanwhile: &str) -> Result<Answer> {
        let Checked { json, event } = checked;
        let id = event.identity.id.as_str();
        publish(settings::broker()?, event.data.event_type(), id, json).await?;
        progress::spinner("Waiting for the holds worker");
        let deadline = Instant::now() + Duration::from_secs(self.timeout.into());
        loop {
            let mut tx = ledger.begin(Patience::Long).await?;
            let open = blockers::open(&mut tx).await?;
            let blocker =
                open.into_iter().find(|own| !own.is_retried && own.event_id.as_deref() == Some(id));
            match (answers::find(&mut tx, &event.identity).await?, blocker) {
                (Some(Answer { refusal: Some(why), .. }), _) => bail!("it was refused: {why}"),
                (Some(answer), _) if answer.is_no_op => bail!(answer.notes.join("; ")),
                (Some(answer), _) => return Ok(answer),
                (_, Some(blocker)) => {
                    bail!("it is the dead letter {id}, which blocks deletion: {}", blocker.reason)
                }
                _ if Instant::now() >= deadline => bail!(
                    "the holds worker has not answered in {} s. The event {id} stays in its queue, and {meanwhile}: see `lapse status`",
                    self.timeout
                ),
                _ => tx.commit().await?,
            }
            sleep(Duration::from_millis(50)).await;
        }
    }
}
