//! Lays out a table so that it fits the terminal. Lines break between words, and never inside one.

use terminal_size::terminal_size_of;
use textwrap::core::display_width;
use textwrap::{Options, WordSeparator, WordSplitter, WrapAlgorithm};

use super::wording::joined;

const GAP: usize = 2;
/// Narrower than this, wrapped text is harder to read than on a line of its own.
const NARROWEST: usize = 28;
const INDENT: &str = "    ";

/// The width in `COLUMNS`, or else the terminal's. Output to a pipe or a file keeps one line for each row.
pub(crate) fn width() -> usize {
    let columns = std::env::var("COLUMNS").ok().and_then(|text| text.trim().parse().ok());
    let of_terminal = || Some(terminal_size_of(std::io::stdout())?.0.0.into());
    columns.filter(|width| *width > 0).or_else(of_terminal).unwrap_or(usize::MAX)
}

pub(crate) fn wrapped(text: &str, width: usize, [first, rest]: [&str; 2]) -> Vec<String> {
    let options = Options::new(width.min(u32::MAX as usize))
        .break_words(false)
        .initial_indent(first)
        .subsequent_indent(rest)
        .word_separator(WordSeparator::AsciiSpace)
        .word_splitter(WordSplitter::NoHyphenation)
        .wrap_algorithm(WrapAlgorithm::FirstFit);
    textwrap::wrap(text, options).into_iter().map(String::from).collect()
}

/// The last columns go below the others, for as long as those don't fit.
pub(crate) fn lines<const N: usize>(rows: &[[String; N]], width: usize) -> Vec<String> {
    let widths =
        (1..=N).rev().find_map(|count| column_widths(rows, count, width)).unwrap_or(vec![width]);
    let mut lines = Vec::new();
    for row in rows {
        let cells = row.iter().zip(&widths).map(|(cell, width)| wrapped(cell, *width, ["", ""]));
        let cells = Vec::from_iter(cells);
        for place in 0..cells.iter().map(Vec::len).max().unwrap_or(0) {
            let mut line = String::new();
            for (cell, width) in cells.iter().zip(&widths) {
                let text = cell.get(place).map_or("", String::as_str);
                line += text;
                line += &" ".repeat(width.saturating_sub(display_width(text)) + GAP);
            }
            lines.push(line.trim_end().to_owned());
        }
        let below = joined(row[widths.len()..].iter().filter(|cell| !cell.is_empty()), "  ");
        if !below.is_empty() {
            lines.extend(wrapped(&below, width, [INDENT; 2]));
        }
    }
    lines
}

fn column_widths<const N: usize>(
    rows: &[[String; N]],
    count: usize,
    width: usize,
) -> Option<Vec<usize>> {
    let widest = |column: usize, measure: &dyn Fn(&str) -> usize| {
        rows.iter().map(|row| measure(&row[column])).max().unwrap_or(0)
    };
    let natural = Vec::from_iter((0..count).map(|column| widest(column, &display_width)));
    let longest_word = |cell: &str| cell.split(' ').map(display_width).max().unwrap_or(0);
    let least =
        |(column, whole): (usize, &usize)| widest(column, &longest_word).max(NARROWEST).min(*whole);
    let mut widths = Vec::from_iter(natural.iter().enumerate().map(least));
    let mut spare = width.checked_sub(widths.iter().sum::<usize>() + GAP * (count - 1))?;
    for (own, whole) in widths.iter_mut().zip(natural) {
        let more = spare.min(whole - *own);
        *own += more;
        spare -= more;
    }
    Some(widths)
}
