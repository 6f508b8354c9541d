//! `lapse plan`.

use std::path::PathBuf;

use chrono::{DateTime, NaiveDate, NaiveTime, Utc};
use lapse_events::SubjectKind;
use lapse_inspector::dry_run::DryRun;
use lapse_planner::Task;
use lapse_policy::Subjects;
use lapse_rulebook::Rulebook;
use lapse_workers::settings;
use serde_json::json;

use crate::common::forecast::print_forecast;
use crate::common::inputs::{begin, begin_in, existing_id, require_job, use_ledger_if_any};
use crate::common::output::{Format, print_text, say, time};
use crate::common::policy_file::PolicyFile;
use crate::common::progress;

const PARAMETERS: &str = "\
-- Each statement changes one batch. $1 is now in UTC, $2 has the subjects' ids, $3 the addresses of
-- expiring parents, and $4 and $5 the batch's addresses and partitions.";

#[derive(clap::Args)]
#[command(after_help = "Examples:
  lapse plan account 42
  lapse plan job purge-chat-history --as-of 2030-01-01 --policy new.toml")]
pub(crate) struct Plan {
    #[arg(value_parser = ["account", "workspace", "job"])]
    what: String,
    /// The account's or workspace's id, or the job's name
    name: String,
    /// A date in UTC, or an RFC 3339 time [default: now]
    #[arg(long, value_name = "DATE", value_parser = parse_time)]
    as_of: Option<DateTime<Utc>>,
    /// Use this file instead of the policy in force. It needs no `lapse setup`
    #[arg(long, value_name = "FILE")]
    policy: Option<PathBuf>,
    /// Print the statements instead of counting rows
    #[arg(long, conflicts_with = "json")]
    sql: bool,
    #[command(flatten)]
    format: Format,
}

fn parse_time(text: &str) -> Result<DateTime<Utc>, &'static str> {
    let day = || text.parse::<NaiveDate>().map(|day| day.and_time(NaiveTime::MIN).and_utc());
    let expected = "expected a date like 2030-01-31, or a time like 2030-01-31T09:00:00Z";
    text.parse().or_else(|_| day()).map_err(|_| expected)
}

impl Plan {
    pub(crate) async fn run(self) -> anyhow::Result<()> {
        let (mut tx, rulebook);
        if let Some(path) = &self.policy {
            let file = PolicyFile::read(path)?;
            tx = begin_in(settings::database()?).await?;
            rulebook = file.check_for_errors(&mut tx).await?.0;
            use_ledger_if_any(&mut tx).await?;
        } else {
            tx = begin().await?;
            rulebook = Rulebook::load(&mut tx).await?;
        }
        let as_of = self.as_of.unwrap_or(tx.now().await?);
        let kind = SubjectKind::ALL.into_iter().find(|kind| kind.as_str() == self.what);
        let mut ids = Vec::new();
        if let Some(kind) = kind {
            ids.push(existing_id(&mut tx, &rulebook, kind, &self.name).await?);
        } else {
            require_job(&rulebook, &self.name)?;
        }

        progress::spinner("Planning");
        let mut run = DryRun::new(&mut tx, &rulebook, as_of).await?;
        let tasks = match (kind, rulebook.policy.jobs.get(&self.name)) {
            (None, Some(job)) if job.erase == Some(Subjects::Accounts) => {
                [Task::of_job(job), run.ordered_tasks()].concat()
            }
            (None, Some(job)) => Task::of_job(job),
            _ => kind.map(Task::Erase).into_iter().collect(),
        };
        if self.sql {
            say(PARAMETERS);
            for task in &tasks {
                run.statements(task)?.iter().for_each(|sql| print_text(&format!("\n{sql}")));
            }
            return Ok(());
        }
        for task in &tasks {
            match kind {
                Some(kind) => run.erase(kind, &ids).await?,
                None => run.task(task).await?,
            }
        }
        if kind.is_none() {
            run.orphan_candidates().await?;
        }
        self.format.either(&json!({ "as_of": as_of, "datasets": run.datasets }), || {
            print_forecast(&run.datasets);
            say(format!("As of {}. Nothing was changed.", time(as_of)));
        })
    }
}
