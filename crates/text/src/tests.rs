use std::io::BufReader;

use super::*;

fn utf16(text: &str, unit: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(unit).collect()
}

/// Reads the lines with buffers of several sizes, which must agree. An error is given as its message.
fn streamed(bytes: &[u8]) -> Vec<String> {
    let [first, others @ ..] = [1, 2, 3, 5, 4096].map(|size| {
        let lines = lines(BufReader::with_capacity(size, bytes));
        Vec::from_iter(lines.map(|line| line.unwrap_or_else(|error| error.to_string())))
    });
    assert!(others.iter().all(|other| *other == first), "{first:?} {others:?}");
    first
}

#[test]
fn a_file_reads_the_same_however_it_was_saved() {
    // In UTF-16, U+0A0A and U+0100 have the bytes of a line feed.
    for text in ["", "a", "\u{a0a}\u{100}Müller😀\n\nb \n", "\na\nb"] {
        for line_end in ["\n", "\r\n", "\r"] {
            let plain = text.replace('\n', line_end);
            let marked = format!("\u{feff}{plain}");
            for bytes in [
                utf16(&marked, u16::to_le_bytes),
                utf16(&marked, u16::to_be_bytes),
                format!("\u{feff}{marked}").into_bytes(),
                marked.into_bytes(),
                plain.into_bytes(),
            ] {
                assert_eq!(decode(&bytes).unwrap(), text);
                assert_eq!(streamed(&bytes), Vec::from_iter(text.lines()));
            }
        }
    }
}

#[test]
fn invalid_bytes_are_refused_with_their_line_after_the_lines_before_them() {
    let start = utf16("\u{feff}a\r\n", u16::to_le_bytes);
    for (bytes, cause) in [
        (b"a\rcaf\xE9\nb\n".to_vec(), "line 2 is not valid UTF-8"),
        (b"a\n\xF0\x9F\x98".to_vec(), "line 2 is not valid UTF-8"),
        (b"a\nb\0".to_vec(), "line 2 has NUL bytes"),
        // Cut inside a unit, cut between two surrogates, and each surrogate alone.
        ([&start[..], b"b"].concat(), "line 2 is not valid UTF-16"),
        ([&start[..], b"\x3D\xD8"].concat(), "line 2 is not valid UTF-16"),
        ([&start[..], b"\x3D\xD8b\0"].concat(), "line 2 is not valid UTF-16"),
        ([&start[..], b"\x00\xDEb\0"].concat(), "line 2 is not valid UTF-16"),
    ] {
        let error = decode(&bytes).unwrap_err().to_string();
        assert!(error.starts_with(cause), "{error}");
        assert_eq!(streamed(&bytes), ["a", &error]);
    }
}

#[test]
fn utf16_without_a_byte_order_mark_is_not_guessed() {
    for unit in [u16::to_le_bytes, u16::to_be_bytes] {
        assert!(matches!(decode(&utf16("a\n", unit)), Err(Error::Nul { line: 1 })));
    }
}
