//! Tables and JSON on standard output. Control characters are escaped in both.

use std::fmt::Display;
use std::fs::{File, Permissions};
use std::io::{IsTerminal, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use chrono::{DateTime, Utc};
use lapse_ledger::Tx;
use lapse_policy::{printable, printable_json};
use lapse_workers::WrongCall;
use serde::Serialize;

use super::wording::joined;
use super::{progress, table};

pub(crate) const OWNER_ONLY: u32 = 0o600;

/// One line of a table.
macro_rules! cells {
    ($($cell:expr),* $(,)?) => { [$($cell.to_string()),*] };
}
pub(crate) use cells;

/// Unlike `println!`, doesn't panic when the reader of a pipe has gone.
pub(crate) fn say(text: impl Display) {
    progress::clear();
    let _ = writeln!(std::io::stdout(), "{text}");
}

/// Reports a change, but only once it is committed.
pub(crate) async fn commit_and_say(tx: Tx, text: impl Display) -> Result<()> {
    tx.commit().await?;
    say(text);
    Ok(())
}

/// Wraps text to the terminal's width, and indents every line but the first.
pub(crate) fn say_hanging(text: &str) {
    say_wrapped(text, ["", "  "]);
}

/// Wraps text to the terminal's width. The indents are for the first line and for the rest.
pub(crate) fn say_wrapped(text: &str, indents: [&str; 2]) {
    table::wrapped(&printable(text), table::width(), indents).iter().for_each(say);
}

/// Escapes all but ASCII in JSON, since PowerShell garbles other characters that it saves from a pipe.
pub(crate) fn ascii_json(json: &str) -> String {
    let escape = |unit: u16| match u8::try_from(unit) {
        Ok(byte @ ..=0x7e) => char::from(byte).to_string(),
        _ => format!("\\u{unit:04x}"),
    };
    json.encode_utf16().map(escape).collect()
}

/// `action` is like "Replay 3 letters". Without a terminal, the answer is no.
pub(crate) fn confirm(action: &str) -> Result<()> {
    if !can_ask() {
        bail!(WrongCall(format!("this would {}: add --yes to do so", action.to_lowercase())));
    }
    eprint!("{action}? [y/N] ");
    let mut answer = String::new();
    std::io::stdin().read_line(&mut answer)?;
    ensure!(["y", "yes"].contains(&answer.trim().to_lowercase().as_str()), "nothing was changed");
    Ok(())
}

pub(crate) fn can_ask() -> bool {
    std::io::stdin().is_terminal()
}

#[derive(Clone, Copy, clap::Args)]
pub(crate) struct Format {
    /// Print JSON
    #[arg(long)]
    pub(crate) json: bool,
}

#[derive(clap::Args)]
pub(crate) struct Listing {
    #[arg(long, default_value_t = 50)]
    pub(crate) limit: u32,
    #[command(flatten)]
    pub(crate) format: Format,
}

impl Format {
    /// One line for each item, under these headings.
    pub(crate) fn list<Item: Serialize, const N: usize>(
        self,
        items: &[Item],
        headings: [&str; N],
        cells: impl Fn(&Item) -> [String; N],
    ) -> Result<()> {
        self.either(&items, || match items {
            [] => say("None."),
            _ => print_headed(headings, items.iter().map(cells)),
        })
    }

    /// Prints the value under `--json`, and otherwise calls `in_words`.
    pub(crate) fn either(self, value: &impl Serialize, in_words: impl FnOnce()) -> Result<()> {
        if self.json {
            say(printable_json(&serde_json::to_string_pretty(value)?));
        } else {
            in_words();
        }
        Ok(())
    }
}

pub(crate) fn print_headed<const N: usize>(
    headings: [&str; N],
    rows: impl Iterator<Item = [String; N]>,
) {
    print_table([headings.map(str::to_uppercase)].into_iter().chain(rows));
}

pub(crate) fn print_table<const N: usize>(rows: impl IntoIterator<Item = [String; N]>) {
    let rows = Vec::from_iter(rows.into_iter().map(|row| row.map(|cell| printable(&cell))));
    say(table::lines(&rows, table::width()).join("\n"));
}

/// One line for each field that has a value.
pub(crate) fn print_fields<const N: usize>(fields: [(&str, Option<String>); N]) {
    print_table(fields.into_iter().filter_map(|(name, value)| Some([name.to_owned(), value?])));
}

/// A file's text, with its line breaks and tabs.
pub(crate) fn print_text(text: &str) {
    text.lines().for_each(|line| say(joined(line.split('\t').map(printable), "\t")));
}

/// Takes others' rights to a file. A terminal or a device is left as it is.
fn keep_private(file: &File) -> std::io::Result<()> {
    let metadata = file.metadata()?;
    match metadata.is_file() && metadata.permissions().mode() & 0o077 != 0 {
        true => file.set_permissions(Permissions::from_mode(OWNER_ONLY)),
        false => Ok(()),
    }
}

/// The shell makes the file for `> FILE`, and mostly lets everybody read it.
pub(crate) fn keep_output_private() -> Result<()> {
    let output = std::io::stdout().as_fd().try_clone_to_owned().map(File::from);
    output
        .and_then(|file| keep_private(&file))
        .context("can't keep others from reading the output's file")
}

/// Writes a document to the file, or else prints it. Only its owner can read the file.
pub(crate) fn deliver(text: &str, file: Option<&Path>) -> Result<()> {
    let Some(path) = file else {
        keep_output_private()?;
        print_text(text);
        return Ok(());
    };
    let name = printable_path(path);
    let file = File::options().write(true).create(true).truncate(true).mode(OWNER_ONLY).open(path);
    file.and_then(|mut file| keep_private(&file).and_then(|()| writeln!(file, "{text}")))
        .with_context(|| format!("can't write {name}"))?;
    say(format!("Wrote {name}."));
    Ok(())
}

pub(crate) fn printable_path(path: &Path) -> String {
    printable(&path.display().to_string())
}

pub(crate) fn time(time: DateTime<Utc>) -> String {
    time.format("%F %T UTC").to_string()
}

/// Leaves out the zone, for places where a heading says that times are in UTC.
pub(crate) fn minute(time: DateTime<Utc>) -> String {
    time.format("%F %R").to_string()
}

pub(crate) fn or_dash(value: Option<impl Display>) -> String {
    value.map_or("-".to_owned(), |value| value.to_string())
}

pub(crate) fn actor(role: &Option<String>, id: &Option<String>) -> String {
    or_dash(role.as_ref().zip(id.as_ref()).map(|(role, id)| format!("{role} {id}")))
}
