//! Names in the archive that unpack on any system, and stay below its root.

use std::collections::HashMap;
use std::fmt::Write;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use sha2::{Digest, Sha256};
use unicode_normalization::UnicodeNormalization;

const IN_LINKS: &AsciiSet = &NON_ALPHANUMERIC.remove(b'/').remove(b'.').remove(b'_').remove(b'-');
/// Windows takes these for devices, whatever follows their dot.
const DEVICES: [&str; 6] = ["con", "prn", "aux", "nul", "com", "lpt"];
const MOST_SEGMENT_BYTES: usize = 255;
const MOST_EXTENSION_BYTES: usize = 12;
/// macOS takes a path of 1024 bytes, with the folder that the archive is unpacked in.
const MOST_PATH_BYTES: usize = 800;

/// The paths that have been given out, as a file system that ignores case and the form of accents sees them. Each has
/// the path as it was written, and whether that is a folder.
#[derive(Default)]
pub(super) struct Paths(HashMap<String, (String, bool)>);

impl Paths {
    /// Where an object goes. Its key may be another's folder, or differ from another only in case.
    pub(super) fn of_key(&mut self, key: &str) -> String {
        let mut parts = Vec::from_iter(key.split('/').map(segment));
        if parts.join("/").len() > MOST_PATH_BYTES {
            parts = vec![segment(key)];
        }
        let mut path = "files".to_owned();
        for (depth, part) in parts.iter().enumerate() {
            let (is_folder, mut name) = (depth + 1 < parts.len(), part.clone());
            path = loop {
                let wanted = (format!("{path}/{name}"), is_folder);
                let seen_as = String::from_iter(wanted.0.nfd()).to_lowercase();
                if *self.0.entry(seen_as).or_insert(wanted.clone()) == wanted {
                    break wanted.0;
                }
                name = with_digest(&name);
            };
        }
        path
    }
}

/// One part of a path. What any system would read as more than a name is written like `%2F`, so two parts never get one name.
pub(super) fn segment(text: &str) -> String {
    let stem = text.split('.').next().unwrap_or_default().trim_end();
    let stem = stem.trim_end_matches(|c: char| c.is_ascii_digit());
    let (is_device, mut name) = (DEVICES.contains(&&*stem.to_ascii_lowercase()), String::new());
    for (at, c) in text.char_indices() {
        let is_last = at + c.len_utf8() == text.len();
        let is_reserved = c.is_control() || "%/\\:*?\"<>|".contains(c);
        if is_reserved || is_last && ". ".contains(c) || at == 0 && is_device {
            c.to_string().bytes().for_each(|byte| _ = write!(name, "%{byte:02X}"));
        } else {
            name.push(c);
        }
    }
    match name.len() {
        0 => "%".to_owned(),
        1..=MOST_SEGMENT_BYTES => name,
        _ => with_digest(&name),
    }
}

/// Another name, which is short enough and keeps the extension.
fn with_digest(name: &str) -> String {
    let dot = name.rfind('.').filter(|at| name.len() - at <= MOST_EXTENSION_BYTES);
    let (stem, extension) = name.split_at(dot.unwrap_or(name.len()));
    let ending = format!("~{}{extension}", hex::encode(&Sha256::digest(name)[..8]));
    format!("{}{ending}", &stem[..stem.floor_char_boundary(MOST_SEGMENT_BYTES - ending.len())])
}

pub(super) fn link_to(name: &str) -> String {
    utf8_percent_encode(name, IN_LINKS).to_string()
}
