//! Turns bytes into text, for every file that Lapse reads.
//!
//! A file is UTF-8, unless a byte-order mark says that it is UTF-16. Invalid bytes are an error and
//! are never replaced, since an altered id would name another row. Every line end becomes `\n`.

use std::io::{self, BufRead};
use std::path::Path;

use encoding_rs::{DecoderResult, UTF_8};

/// The decoder removes one byte-order mark. A file that has been converted may have a second.
const BYTE_ORDER_MARK: char = '\u{feff}';

/// No variant quotes the text, which may be a key or personal data.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("line {line} is not valid {encoding}: save the file as UTF-8")]
    Invalid { line: usize, encoding: &'static str },
    #[error("line {line} has NUL bytes, as UTF-16 does: save the file as UTF-8")]
    Nul { line: usize },
    #[error(transparent)]
    Io(#[from] io::Error),
}

pub fn decode(bytes: &[u8]) -> Result<String, Error> {
    let mut text = String::new();
    Decoder::new().decode(bytes, true, &mut text)?;
    Ok(text.trim_start_matches(BYTE_ORDER_MARK).to_owned())
}

pub fn read(path: impl AsRef<Path>) -> Result<String, Error> {
    decode(&std::fs::read(path)?)
}

/// The lines of a file of any size, without their line ends. An error takes the place of the line
/// that has it, and is the last item.
pub fn lines(mut input: impl BufRead) -> impl Iterator<Item = Result<String, Error>> {
    let mut decoder = Some(Decoder::new());
    let mut unfinished = String::new();
    let line = |text: &str| Ok(text.trim_start_matches(BYTE_ORDER_MARK).to_owned());
    let lines_of_next_read = move || {
        let mut text = String::new();
        let size = decoder.as_mut()?.decode_next(&mut input, &mut text);
        let mut lines = Vec::new();
        for c in text.chars() {
            match c {
                '\n' => lines.push(line(&std::mem::take(&mut unfinished))),
                _ => unfinished.push(c),
            }
        }
        match size {
            Ok(1..) => return Some(lines),
            Ok(0) if unfinished.trim_start_matches(BYTE_ORDER_MARK).is_empty() => {}
            Ok(0) => lines.push(line(&unfinished)),
            Err(error) => lines.push(Err(error)),
        }
        decoder = None;
        Some(lines)
    };
    std::iter::from_fn(lines_of_next_read).flatten()
}

/// Keeps its state between reads, which may end inside a character or between `\r` and `\n`.
struct Decoder {
    inner: encoding_rs::Decoder,
    line: usize,
    is_after_return: bool,
}

impl Decoder {
    fn new() -> Self {
        // This decoder changes to UTF-16 by itself if the input starts with that byte-order mark.
        Self { inner: UTF_8.new_decoder(), line: 1, is_after_return: false }
    }

    /// Decodes one read of `input`, and returns its size in bytes, which is 0 at the end.
    fn decode_next(&mut self, input: &mut impl BufRead, text: &mut String) -> Result<usize, Error> {
        let bytes = input.fill_buf()?;
        let size = bytes.len();
        self.decode(bytes, size == 0, text)?;
        input.consume(size);
        Ok(size)
    }

    /// Appends to `text` everything that comes before the first error.
    fn decode(&mut self, bytes: &[u8], is_last: bool, text: &mut String) -> Result<(), Error> {
        let room = self.inner.max_utf8_buffer_length_without_replacement(bytes.len());
        let mut decoded = String::with_capacity(room.unwrap_or_default());
        let (result, _) =
            self.inner.decode_to_string_without_replacement(bytes, &mut decoded, is_last);
        for c in decoded.chars() {
            match c {
                '\0' => return Err(Error::Nul { line: self.line }),
                '\n' if self.is_after_return => {}
                '\r' | '\n' => {
                    self.line += 1;
                    text.push('\n');
                }
                _ => text.push(c),
            }
            self.is_after_return = c == '\r';
        }
        if result == DecoderResult::InputEmpty {
            return Ok(());
        }
        let encoding = if self.inner.encoding() == UTF_8 { "UTF-8" } else { "UTF-16" };
        Err(Error::Invalid { line: self.line, encoding })
    }
}

#[cfg(test)]
mod tests;
