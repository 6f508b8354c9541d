//! Tables and JSON on standard output. Control characters are escaped in both.

use std::fmt::Display;
use std::io::{IsTerminal, Write};

use anyhow::bail;
use chrono::{DateTime, Utc};
use comfy_table::{Table, presets};
use lapse_policy::printable;
use lapse_workers::{WrongCall, printable_json};
use serde::Serialize;

use super::progress;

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

/// `action` is like "Replay 3 letters". Without a terminal, the answer is no.
pub(crate) fn confirm(action: &str) -> anyhow::Result<()> {
    if !std::io::stdin().is_terminal() {
        bail!(WrongCall(format!("this would {}: add --yes to do so", action.to_lowercase())));
    }
    eprint!("{action}? [y/N] ");
    let mut answer = String::new();
    std::io::stdin().read_line(&mut answer)?;
    if !["y", "yes"].contains(&answer.trim().to_lowercase().as_str()) {
        bail!("nothing was changed");
    }
    Ok(())
}

#[derive(Clone, Copy, clap::Args)]
pub(crate) struct Format {
    /// Print JSON
    #[arg(long)]
    pub(crate) json: bool,
}

impl Format {
    /// One line for each item, under these headings.
    pub(crate) fn list<Item: Serialize, const N: usize>(
        self,
        items: &[Item],
        headings: [&str; N],
        cells: impl Fn(&Item) -> [String; N],
    ) -> anyhow::Result<()> {
        self.either(&items, || match items {
            [] => say("None."),
            _ => print_headed(headings, items.iter().map(cells)),
        })
    }

    pub(crate) fn either(
        self,
        value: &impl Serialize,
        in_words: impl FnOnce(),
    ) -> anyhow::Result<()> {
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
    let mut table = Table::new();
    table.load_style(presets::NOTHING);
    table.add_rows(rows.into_iter().map(|row| row.map(|cell| printable(&cell))));
    for column in table.column_iter_mut() {
        column.set_padding((0, 2));
    }
    say(table.trim_fmt());
}

/// One line for each field that has a value.
pub(crate) fn print_fields<const N: usize>(fields: [(&str, Option<String>); N]) {
    print_table(fields.into_iter().filter_map(|(name, value)| Some([name.to_owned(), value?])));
}

/// A file's text, with its line breaks and tabs.
pub(crate) fn print_text(text: &str) {
    text.lines()
        .for_each(|line| say(line.split('\t').map(printable).collect::<Vec<_>>().join("\t")));
}

pub(crate) fn time(time: DateTime<Utc>) -> String {
    time.format("%F %T UTC").to_string()
}

pub(crate) fn or_dash(value: Option<impl Display>) -> String {
    value.map_or("-".to_owned(), |value| value.to_string())
}

pub(crate) fn actor(role: &Option<String>, id: &Option<String>) -> Option<String> {
    Some(format!("{} {}", role.as_ref()?, id.as_ref()?))
}
