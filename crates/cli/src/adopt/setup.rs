//! `lapse setup`.

mod carry_over;
mod coverage;
mod orphans;

use std::path::PathBuf;

use anyhow::{Context, Result, anyhow, bail};
use chrono::TimeDelta;
use lapse_eraser::guard;
use lapse_events::outgoing::Notice;
use lapse_inspector::preview;
use lapse_ledger::{Ledger, Patience, Tx, erasures, fence, policies, runs, stops, views};
use lapse_policy::{Problem, printable};
use lapse_rulebook::Rulebook;
use lapse_workers::{notices, settings};

use super::policy::print_diff;
use crate::common::inputs::connect;
use crate::common::output::{confirm, say, time};
use crate::common::policy_file::{Checked, PolicyFile};
use crate::common::{progress, upgrade};

/// How long the rows that only a new policy makes due stay, so that a slip can be undone.
const WAIT: TimeDelta = TimeDelta::hours(24);

#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  lapse setup --policy policy.toml --material --summary 'Chats are kept for 6 months'"
)]
pub(crate) struct Setup {
    /// The policy file
    #[arg(long, value_name = "FILE")]
    policy: PathBuf,
    /// Replace the policy in force without asking
    #[arg(long)]
    yes: bool,
    /// Declare nothing on the broker, and only check that the queues exist
    #[arg(long)]
    passive: bool,
    /// Tell every workspace's admins of the change, and ask them to acknowledge it
    #[arg(long)]
    material: bool,
    /// What changes, for the history and for those admins
    #[arg(long, value_name = "TEXT")]
    summary: Option<String>,
    /// Don't wait 24 hours before deleting the rows that only this policy makes due
    #[arg(long)]
    no_wait: bool,
    /// Give up the periods that workspaces have chosen, where a new key or a dropped setting loses them
    #[arg(long)]
    forget_lost_settings: bool,
}

impl Setup {
    pub(crate) async fn run(self) -> Result<()> {
        let (database, broker) = (settings::database()?, settings::broker()?);
        let file = PolicyFile::read(&self.policy)?;
        let ledger = connect(database).await?;
        let Checked { rulebook: new, problems, sampled, shifts, was_in_force } =
            file.check(&mut ledger.begin(Patience::Long).await?, true).await?;
        file.report(&[&problems[..], &shifts].concat())?;
        // The policy in force always migrates, since holds and requests must go on, and a rollback must not leave its
        // successor deleting. Their open warnings only withhold "erased".
        if !was_in_force {
            file.require_accepted(&problems)?;
        }

        let declared = if self.passive {
            broker.queue_states().await.and(broker.shortfall().await)
        } else {
            broker.declare().await.map(|()| None)
        };
        let shortfall = declared.map_err(|error| match error {
            lapse_broker::Error::Conflict(cause) => anyhow!(
                "{cause}: it exists with other settings. Give --passive to use it as it is, delete it once it is empty, or choose \
                 another LAPSE_NAMESPACE or LAPSE_EXCHANGE"
            ),
            lapse_broker::Error::Rejected(cause) => anyhow!(
                "can't declare the queues on the server in AMQP_URL: {cause}. Setup needs a user who may, like `lapse-setup`, \
                 which the chart takes from `setup.existingSecret`"
            ),
            other => anyhow!("can't declare the queues on the server in AMQP_URL: {other}"),
        })?;
        if let Some(shortfall) = shortfall {
            eprintln!("warning: {shortfall}");
        }

        let mut tx = ledger.begin(Patience::Long).await?;
        let old = upgrade::ledger(&mut tx, &new.catalog).await?;
        let seen = policies::current(&mut tx).await?;
        tx.commit().await?;
        let is_new = |stored: &Option<(i32, String)>| {
            stored.as_ref().is_none_or(|(_, text)| text != file.source.text())
        };
        if is_new(&seen) {
            if let Some((version, text)) = &seen {
                print_diff(*version, text, &file.name, file.source.text());
            }
            let mut tx = ledger.begin(Patience::Long).await?;
            if let Some(old) = &old {
                file.report(
                    &orphans::problems(&mut tx, old, &new.policy, self.forget_lost_settings)
                        .await?,
                )?;
            }
            tx.commit().await?;
            print_exposures(&ledger, &new, old.as_ref()).await?;
            if let Some((version, _)) = seen.as_ref().filter(|_| !self.yes) {
                confirm(&format!("Replace policy version {version}"))?;
            }
        }

        // Under the fence, so that no hold is recorded between the check and the change.
        let mut tx = ledger.begin(Patience::Long).await?;
        fence::exclusive(&mut tx).await?;
        let current = policies::current(&mut tx).await?;
        if current != seen && is_new(&current) {
            bail!("somebody else has just changed the policy: run this again");
        } else if let Some(old) = old.as_ref().filter(|_| current == seen) {
            file.report(&carry_over::to(&mut tx, old, &new, self.forget_lost_settings).await?)?;
        }
        let outcome = match &current {
            Some((version, _)) if !is_new(&current) => {
                format!("Policy version {version} is already in force.")
            }
            _ => {
                if let Some(old) = &old {
                    let mut errors =
                        orphans::problems(&mut tx, old, &new.policy, self.forget_lost_settings)
                            .await?;
                    errors.retain(Problem::is_error);
                    if errors.is_empty() {
                        errors = coverage::losses(&mut tx, old, &new).await?;
                    }
                    file.report(&errors)?;
                }
                let stored = self.store(&mut tx, file.source.text(), &new).await?;
                let until = tx.now().await? + WAIT;
                if old.is_some_and(|old| new.harsher_than(old.policy, until).is_some()) {
                    policies::wait_until(&mut tx, until).await?;
                }
                stored
            }
        };
        if self.no_wait && policies::end_waits(&mut tx).await? {
            erasures::resume(&mut tx).await?;
        }
        policies::bind(&mut tx, &serde_json::json!(new.inferred())).await?;
        let open = file
            .open(&sampled)
            .0
            .into_iter()
            .map(|warning| (serde_json::json!(warning.topic()), warning.message));
        policies::note_sampled_warnings(&mut tx, open.collect()).await?;
        stops::retry_withheld(&mut tx).await?;
        describe_to_application(&mut tx, &new).await?;
        if new.has_flags() && !lapse_ledger::shapes::read(&mut tx).await?.holds.is_empty() {
            runs::renew_flags(&mut tx).await?;
        }
        let installed = guard::install(&mut tx, &new).await;
        let repairs = installed.context("can't change the guard, so the policy is unchanged")?;
        let waits_until = Rulebook::load(&mut tx).await?.waits_until();
        tx.commit().await?;
        for repair in repairs.iter().filter(|repair| repair.sql.is_none()) {
            eprintln!("warning: the guard is incomplete: {}", printable(&repair.fault));
        }
        if repairs.iter().any(|repair| repair.sql.is_some()) {
            say(if new.policy.has_guard() {
                "The guard is installed."
            } else {
                "The guard is removed."
            });
        }
        say(outcome);
        if let Some(until) = waits_until.map(time) {
            say(format!(
                "What it newly makes due stays until {until}, unless you run this again with --no-wait."
            ));
        }
        Ok(())
    }

    async fn store(&self, tx: &mut Tx, text: &str, new: &Rulebook) -> Result<String> {
        let version = policies::store(tx, text, self.material, self.summary.as_deref()).await?;
        if !self.material {
            return Ok(format!("Policy version {version} is in force."));
        }
        let notice = Notice::PolicyChanged { version, summary: self.summary.clone() };
        let told = notices::tell_all_workspaces(tx, new, &notice).await?;
        Ok(format!(
            "Policy version {version} is in force, and {told} workspace(s) are asked to acknowledge it."
        ))
    }
}

async fn describe_to_application(tx: &mut Tx, new: &Rulebook) -> Result<()> {
    let terms = Vec::from_iter(new.policy.settings.iter().map(|(name, setting)| {
        let default = setting.default.0.map(|period| period.to_string());
        (name.clone(), default, setting.min.to_string(), setting.max.to_string())
    }));
    views::describe_settings(tx, &terms).await?;
    // With no setting to show, nobody gets to list the workspaces.
    let model = new.model_of([]).ok().filter(|_| !terms.is_empty());
    let ids = model.and_then(|model| model.workspaces()).map(|query| query.to_string());
    Ok(views::list_workspaces_by(tx, ids.as_deref()).await?)
}

async fn print_exposures(ledger: &Ledger, new: &Rulebook, old: Option<&Rulebook>) -> Result<()> {
    progress::spinner("Counting the rows that become due");
    let exposures = preview::exposures(ledger, new, old).await?;
    if exposures.is_empty() {
        say("No row becomes newly due.");
    }
    for exposure in exposures {
        let rows =
            exposure.rows.map_or("Too many to count of the".to_owned(), |rows| rows.to_string());
        let dataset = printable(&exposure.dataset);
        say(format!("{rows} row(s) of `{dataset}` become {}.", exposure.fate));
    }
    Ok(())
}
