//! `lapse export` and `lapse reapply`. An export has one JSON record on each line.

use std::collections::BTreeMap;
use std::io::{BufWriter, Write};
use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};
use lapse_eraser::reapply::{self, Effect};
use lapse_ledger::export::{self, Record};
use lapse_ledger::{evidence, fence, runs};
use lapse_policy::printable;
use lapse_rulebook::Rulebook;
use serde_json::json;

use crate::common::inputs::begin;
use crate::common::output::{ascii_json, commit_and_say};
use crate::common::{progress, text_file};

const FORMAT: u32 = 1;

pub(crate) async fn export() -> Result<()> {
    crate::common::output::keep_output_private()?;
    let mut tx = begin().await?;
    tx.only_read().await?;
    let (mut output, mut written, mut records) = (BufWriter::new(std::io::stdout()), Ok(()), 0);
    let mut write = |record: Record| {
        if written.is_ok() {
            written = writeln!(output, "{}", ascii_json(&json!(record).to_string()));
        }
    };
    write(Record::Start { format: FORMAT, exported_at: tx.now().await? });
    export::read(&mut tx, |record| {
        records += 1;
        write(record);
    })
    .await?;
    write(Record::End { records });
    written.and_then(|()| output.flush()).context("can't write the export")
}

#[derive(clap::Args)]
#[command(after_help = "Keep the workers stopped from the restore until this has run.")]
pub(crate) struct Reapply {
    /// What `lapse export` printed
    file: PathBuf,
}

impl Reapply {
    /// Uses one transaction, so that no erasure begins before every hold is back.
    pub(crate) async fn run(self) -> Result<()> {
        let name = self.file.display();
        let lines = text_file::lines(&self.file)?.zip(1..);
        let mut tx = begin().await?;
        fence::exclusive(&mut tx).await?;
        let rulebook = Rulebook::load(&mut tx).await?;
        let (mut effects, mut records, mut is_whole) = (BTreeMap::<_, usize>::new(), 0, false);
        progress::spinner("Applying the export");

        for (line, number) in lines {
            let at = || format!("nothing was applied: {name}, line {number}");
            let line = line.with_context(at)?;
            if line.trim().is_empty() {
                continue;
            }
            let record = serde_json::from_str(&line).ok().context("this is no record of an export");
            let record = record.with_context(at)?;
            match (&record, records, is_whole) {
                (Record::Start { format: FORMAT, .. }, 0, _) => {}
                (Record::Start { .. }, 0, _) => bail!("{}: a newer Lapse wrote this export", at()),
                (Record::Start { .. }, ..) | (_, 0, _) | (.., true) => {
                    bail!("{}: the record is out of place", at())
                }
                (Record::End { records: written }, ..) => is_whole = written + 1 == records,
                _ => {}
            }
            let effect = reapply::record(&mut tx, &rulebook, &record).await.with_context(at)?;
            if let (Effect::Doubtful, Record::Subject(doubtful)) = (effect, &record) {
                let (kind, id) = (doubtful.subject.kind, printable(&doubtful.subject.id));
                progress::clear();
                eprintln!(
                    "warning: {kind} {id} was erased, and its row may be a new owner's: it is left alone"
                );
            }
            *effects.entry(effect).or_default() += 1;
            records += 1;
        }
        ensure!(is_whole, "nothing was applied: {name} has lost some of its lines");
        if rulebook.has_flags() {
            runs::renew_flags(&mut tx).await?;
        }
        lapse_ledger::erasures::resume(&mut tx).await?;
        let count = |effect| effects.get(&effect).copied().unwrap_or(0);
        let summary = format!(
            "{} holds, orders, blockers and settings are as exported. {} erasures begin again, {} are scheduled, \
             {} are called off, and {} requests are open again.",
            count(Effect::Protected),
            count(Effect::Erasing),
            count(Effect::Scheduled),
            count(Effect::Reinstated),
            count(Effect::Reopened)
        );
        evidence::note(&mut tx, "export_reapplied", "", &json!(summary)).await?;
        commit_and_say(tx, summary).await
    }
}
