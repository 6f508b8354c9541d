//! Reads the files that people hand to a command, however an editor or PowerShell has saved them.

use std::fs::File;
use std::io::{self, BufRead, BufReader, ErrorKind};
use std::path::Path;

use lapse_policy::{Source, printable};
use lapse_workers::WrongCall;

use super::inputs::unreadable;

/// With no byte-order mark, and with plain line ends.
pub(crate) fn read(path: &Path) -> Result<String, WrongCall> {
    let source = Source::decode(&std::fs::read(path).map_err(unreadable(path))?);
    source
        .map(|source| source.text().to_owned())
        .map_err(|cause| WrongCall(format!("{}: {cause}", printable(&path.display().to_string()))))
}

/// The same for a file of any size, a line at a time.
pub(crate) fn lines(
    path: &Path,
) -> Result<impl Iterator<Item = io::Result<String>> + use<>, WrongCall> {
    let mut file = BufReader::new(File::open(path).map_err(unreadable(path))?);
    let line_end: &[u8] = match file.fill_buf().map_err(unreadable(path))? {
        [0xFF, 0xFE, ..] | [1..=255, 0, ..] => b"\n\0",
        [0xFE, 0xFF, ..] | [0, 1..=255, ..] => b"\0\n",
        _ => b"\n",
    };
    // A carriage return alone ends a line too.
    let split = |line: io::Result<String>| match line {
        Ok(line) => line.split('\r').map(|part| Ok(part.to_owned())).collect(),
        Err(error) => vec![Err(error)],
    };
    Ok(std::iter::from_fn(move || next_line(&mut file, line_end).transpose()).flat_map(split))
}

fn next_line(file: &mut impl BufRead, line_end: &[u8]) -> io::Result<Option<String>> {
    let (mut bytes, last) = (Vec::new(), line_end[line_end.len() - 1]);
    while file.read_until(last, &mut bytes)? > 0
        && !(bytes.ends_with(line_end) && bytes.len().is_multiple_of(line_end.len()))
    {}
    let (pairs, rest) = bytes.as_chunks();
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        String::from_utf16(&Vec::from_iter(pairs.iter().copied().map(unit)))
            .ok()
            .filter(|_| rest.is_empty())
    };
    let text = match line_end {
        _ if bytes.is_empty() => return Ok(None),
        b"\n\0" => utf16(u16::from_le_bytes),
        b"\0\n" => utf16(u16::from_be_bytes),
        _ => String::from_utf8(bytes).ok(),
    };
    let text =
        text.ok_or(io::Error::new(ErrorKind::InvalidData, "this is neither UTF-8 nor UTF-16"))?;
    Ok(Some(text.trim_start_matches('\u{feff}').trim_end_matches(['\r', '\n']).to_owned()))
}
