//! Reads the files that people hand to a command. An error names the file.

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::path::Path;

use lapse_text::Error;
use lapse_workers::WrongCall;

use super::inputs::unreadable;
use super::output::printable_path;

pub(crate) fn read(path: &Path) -> Result<String, WrongCall> {
    lapse_text::read(path).map_err(|error| match error {
        Error::Io(error) => unreadable(path)(error),
        error => WrongCall(format!("{}: {error}", printable_path(path))),
    })
}

/// Reads one line at a time, so the file may have any size.
pub(crate) fn lines(
    path: &Path,
) -> Result<impl Iterator<Item = Result<String, Error>> + use<>, WrongCall> {
    let mut file = BufReader::new(File::open(path).map_err(unreadable(path))?);
    // A directory opens, and fails only when it is read.
    file.fill_buf().map_err(unreadable(path))?;
    Ok(lapse_text::lines(file))
}
