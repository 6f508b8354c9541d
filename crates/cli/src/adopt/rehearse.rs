//! `lapse rehearse`.

use std::num::NonZeroU16;
use std::path::PathBuf;

use anyhow::{bail, ensure};

use lapse_events::SubjectKind;
use lapse_inspector::sample;
use lapse_ledger::subjects::SubjectId;
use lapse_ledger::{Limits, Patience, Sandbox};
use lapse_policy::printable;
use lapse_rehearsal::{Finding, Rehearsal, Report};
use lapse_workers::settings;

use crate::common::forecast::print_forecast;
use crate::common::inputs::{connect, existing_id, subject_kind, use_ledger_if_any};
use crate::common::limits::LimitFlags;
use crate::common::output::{Format, cells, print_table, say};
use crate::common::policy_file::PolicyFile;
use crate::common::progress;

#[derive(clap::Args)]
#[command(after_help = "It locks rows and fires triggers, so run it on a copy of the database.

Examples:
  lapse rehearse account 42 --policy policy.toml
  lapse rehearse workspace --sample 3 --policy policy.toml --json")]
pub(crate) struct Rehearse {
    #[arg(value_parser = ["account", "workspace"])]
    kind: String,
    #[arg(required_unless_present = "sample")]
    id: Option<String>,
    /// The policy file
    #[arg(long, value_name = "FILE")]
    policy: PathBuf,
    /// Pick so many that between them have rows in the most tables, and try each
    #[arg(long, value_name = "N", conflicts_with = "id")]
    sample: Option<NonZeroU16>,
    #[command(flatten)]
    limits: LimitFlags,
    #[command(flatten)]
    format: Format,
}

impl Rehearse {
    pub(crate) async fn run(self) -> anyhow::Result<()> {
        let file = PolicyFile::read(&self.policy)?;
        let kind = subject_kind(&self.kind);
        let limits = Limits::from(self.limits);
        let sandbox = Sandbox::begin(&connect(settings::database()?).await?, limits).await?;
        let mut tx = sandbox.ledger().begin(Patience::Long).await?;
        let (rulebook, warnings) = file.check_for_errors(&mut tx).await?;
        use_ledger_if_any(&mut tx).await?;
        let progress = &progress::stages("Rehearsing".to_owned());
        let count = self.sample.map_or(1, |count| count.get().into());
        let ids = match &self.id {
            Some(id) => vec![existing_id(&mut tx, &rulebook, kind, id).await?],
            None => sample::pick(&mut tx, &rulebook, kind, count, limits, progress).await?,
        };
        tx.commit().await?;
        ensure!(!ids.is_empty(), "there is no {kind} to try");
        let mut report = Report::default();
        for id in ids {
            let subject = SubjectId { kind, id };
            Rehearsal { sandbox: &sandbox, rulebook: &rulebook, subject, limits, progress }
                .run(&mut report)
                .await?;
        }
        drop(sandbox);
        report.add_warnings(&warnings);
        report.settle(&file.policy.accept);
        self.format.either(&report, || print(kind, &report))?;
        match report.findings.len() {
            0 => Ok(()),
            findings => bail!("the rehearsal has {findings} finding(s)"),
        }
    }
}

fn print(kind: SubjectKind, report: &Report) {
    let line = |text: String| say(printable(&text));
    line(format!("Erased {kind} {}, and rolled that back.", report.subjects.join(", then ")));
    say("");
    print_forecast(&report.datasets);
    say("");
    line(match &Vec::from_iter(report.searched_for.iter().map(String::as_str))[..] {
        [] => format!("Nothing was searched for: the {kind} has no value that would identify it."),
        sources => format!(
            "Searched {} table(s) for the values of {}.",
            report.tables_searched,
            sources.join(", ")
        ),
    });
    if !report.skipped.is_empty() {
        let skipped = Vec::from_iter(
            report.skipped.iter().map(|skipped| format!("{} ({})", skipped.source, skipped.why)),
        );
        line(format!("Skipped {}.", skipped.join(", ")));
    }
    if !report.kept.is_empty() {
        say("\nValues that are kept on purpose");
        print_table(
            report
                .kept
                .iter()
                .map(|kept| cells!["", kept.place, format!("{} row(s)", kept.rows), kept.why]),
        );
    }
    if !report.accepted.is_empty() {
        say("\nAccepted");
        print_table(report.accepted.iter().map(|finding| {
            cells!["", finding.topic.place, finding.reason.as_deref().unwrap_or_default()]
        }));
    }
    report
        .findings
        .iter()
        .for_each(|finding| print_finding(finding, (report.subjects.len() > 1).then_some(kind)));
    if report.findings.is_empty() {
        say("\nNo finding.");
    }
}

/// With `kind`, it says whose erasure showed it.
fn print_finding(finding: &Finding, kind: Option<SubjectKind>) {
    let Finding { topic, message, rows, values_of, subjects, fix, accept, .. } = finding;
    let details = [
        (*rows > 0).then(|| format!("{rows} row(s)")),
        (!values_of.is_empty()).then(|| {
            format!("from {}", Vec::from_iter(values_of.iter().map(String::as_str)).join(", "))
        }),
        kind.filter(|_| !subjects.is_empty())
            .map(|kind| format!("for {kind} {}", subjects.join(", "))),
    ];
    let details = Vec::from_iter(details.into_iter().flatten()).join("; ");
    say(format!("\nfinding: {}", printable(&format!("{}: {message}", topic.place))));
    let fix = (!fix.is_empty())
        .then(|| "fix:".to_owned())
        .into_iter()
        .chain(fix.iter().map(|line| format!("  {line}")));
    let lines = (!details.is_empty())
        .then_some(details)
        .into_iter()
        .chain(fix)
        .chain([format!("to accept it, under [accept]: {accept}")]);
    lines.for_each(|line| say(format!("  {}", printable(&line))));
}
