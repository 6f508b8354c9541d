//! `lapse search`.

use std::collections::BTreeSet;
use std::io::{IsTerminal, Read};
use std::path::PathBuf;

use anyhow::{Result, bail, ensure};
use lapse_events::SubjectKind;
use lapse_inspector::presence::owners_of_rows;
use lapse_ledger::{Limits, Tx, migrate};
use lapse_policy::printable;
use lapse_rulebook::{Rulebook, Values};
use lapse_witness::search::{Needles, Place, needle, search, why_unfinished};
use lapse_workers::{WrongCall, settings};
use serde::Serialize;

use crate::common::inputs::begin_in;
use crate::common::limits::LimitFlags;
use crate::common::output::{Format, cells, print_headed, say};
use crate::common::policy_file::PolicyFile;
use crate::common::progress;
use crate::common::wording::joined;

const MOST_IDS: usize = 10;
const MOST_ROWS_FOR_ACCOUNTS: usize = 1000;

#[derive(clap::Args)]
#[command(after_help = "It reads one value a line from standard input, and names each by its line.

Example:
  printf '%s\\n' ann@example.org 'Ann Lee' | lapse search")]
pub(crate) struct Search {
    /// Tell whose the rows are by this file [default: the policy in force, if there is one]
    #[arg(long, value_name = "FILE")]
    policy: Option<PathBuf>,
    #[command(flatten)]
    limits: LimitFlags,
    #[command(flatten)]
    format: Format,
}

#[derive(Default, Serialize)]
struct Answer {
    found: Vec<Found>,
    /// The lines that are too short to identify anyone.
    skipped: Vec<usize>,
    unfinished: Vec<Unfinished>,
    tables_searched: usize,
}

#[derive(Serialize)]
struct Found {
    table: String,
    column: String,
    rows: usize,
    lines: BTreeSet<usize>,
    /// Of the first few rows.
    keys: Vec<String>,
    accounts: Vec<String>,
}

#[derive(Serialize)]
struct Unfinished {
    table: String,
    why: String,
}

impl Search {
    pub(crate) async fn run(self) -> Result<()> {
        let database = settings::database()?;
        let limits = Limits::from(self.limits);
        let mut answer = Answer::default();
        let (lines, texts): (Vec<_>, Vec<_>) =
            read_values(&mut answer.skipped)?.into_iter().unzip();
        let needles = Needles::new(texts)?;
        let mut tx = begin_in(database).await?;
        tx.only_read().await?;
        let rulebook = self.rulebook(&mut tx).await?;
        let outcome =
            search(&mut tx, &needles, limits, &progress::stages("Searching".to_owned())).await?;
        for place in &outcome.places {
            let ids = async |tx: &mut Tx| {
                let keys = place.keys(tx, MOST_IDS).await?;
                anyhow::Ok([keys, accounts(tx, rulebook.as_ref(), place).await?])
            };
            // The ids are only a help, and the place is found without them.
            let ids = tx.in_savepoint_within(limits, ids).await?.unwrap_or_default();
            let hidden =
                |id: String| if needles.are_in(&id) { "(the value)".to_owned() } else { id };
            let [keys, accounts] = ids.map(|ids| ids.into_iter().map(hidden).collect());
            let (table, column) = (place.relation.name.clone(), place.column.clone());
            let lines = place.hits.iter().map(|hit| lines[hit.needle]).collect();
            let rows = place.rows().len();
            answer.found.push(Found { table, column, rows, lines, keys, accounts });
        }
        answer.tables_searched = outcome.tables - outcome.unfinished.len();
        answer.unfinished.extend(outcome.unfinished.into_iter().map(|(relation, error)| {
            Unfinished { table: relation.name, why: why_unfinished(&error) }
        }));
        self.format.either(&answer, || answer.print())?;
        let columns = answer.found.len();
        ensure!(columns == 0, "{columns} column(s) have some of the values");
        let tables = answer.unfinished.len();
        ensure!(tables == 0, "{tables} table(s) were not searched to their end");
        let lines = answer.skipped.len();
        ensure!(lines == 0, "{lines} line(s) were not searched for");
        Ok(())
    }

    async fn rulebook(&self, tx: &mut Tx) -> Result<Option<Rulebook>> {
        if let Some(path) = &self.policy {
            return Ok(Some(PolicyFile::read(path)?.bind_to_read(tx).await?));
        }
        let stored = async |tx: &mut Tx| {
            migrate::require_current(tx).await.ok()?;
            Rulebook::load(tx).await.ok()
        };
        Ok(tx.in_savepoint_within(self.limits.into(), stored).await?)
    }
}

/// Reads the values from standard input, each with its line's number.
fn read_values(skipped: &mut Vec<usize>) -> Result<Vec<(usize, String)>> {
    let (mut input, mut bytes) = (std::io::stdin(), Vec::new());
    if input.is_terminal() {
        eprintln!("Type one value a line, and end with Ctrl-D.");
    }
    input.read_to_end(&mut bytes)?;
    let text = lapse_text::decode(&bytes)
        .map_err(|cause| WrongCall(format!("standard input: {cause}")))?;
    let mut values = Vec::new();
    // A spreadsheet or a mail program adds these.
    let bare =
        |line| str::trim_matches(line, |c: char| c.is_whitespace() || "\"'“”‘’<>,;".contains(c));
    for (line, number) in text.lines().map(bare).zip(1..).filter(|(line, _)| !line.is_empty()) {
        match needle(line) {
            Some(text) => values.push((number, text)),
            None => skipped.push(number),
        }
    }
    if values.is_empty() {
        let message = "standard input has no value of at least 4 letters or 7 digits";
        bail!(WrongCall(message.to_owned()));
    }
    Ok(values)
}

async fn accounts(tx: &mut Tx, rulebook: Option<&Rulebook>, place: &Place) -> Result<Vec<String>> {
    let model = rulebook.and_then(|rulebook| rulebook.model().ok());
    let owners = |model| owners_of_rows(model, SubjectKind::Account, place.relation.oid());
    let Some(query) = model.and_then(owners) else { return Ok(Vec::new()) };
    let rows = Vec::from_iter(place.rows().into_iter().take(MOST_ROWS_FOR_ACCOUNTS));
    let ids = Values::default().of_batch(&rows).all(tx, &query.between("", " ORDER BY 1")).await?;
    Ok(ids.into_iter().map(|(id,)| id).take(MOST_IDS).collect())
}

impl Answer {
    fn print(&self) {
        let headings = ["table", "column", "rows", "input lines", "keys", "accounts"];
        let row = |Found { table, column, rows, lines, keys, accounts }: &Found| {
            cells![table, column, rows, joined(lines, ", "), keys.join(", "), accounts.join(", ")]
        };
        match self.found.is_empty() {
            true => say(format!("Found nothing in {} table(s).", self.tables_searched)),
            false => print_headed(headings, self.found.iter().map(row)),
        }
        if !self.skipped.is_empty() {
            let lines = joined(&self.skipped, ", ");
            say(format!("Skipped line(s) {lines}: too short to identify anyone."));
        }
        for Unfinished { table, why } in &self.unfinished {
            say(printable(&format!("The search of {table} didn't finish: {why}")));
        }
    }
}
