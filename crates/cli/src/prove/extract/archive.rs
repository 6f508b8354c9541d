//! The ZIP file.

use std::io::{self, BufWriter, Read, Seek, Write};
use std::path::Path;

use anyhow::{Result, anyhow};
use chrono::{DateTime, Utc};
use sha2::{Digest, Sha256};
use tempfile::NamedTempFile;
use zip::ZipWriter;
use zip::write::SimpleFileOptions;

use crate::common::output::printable_path;

/// Leaves room for what deflating can add.
const LARGEST_PLAIN_ENTRY: u64 = 4_000_000_000;

pub(super) struct Archive {
    zip: ZipWriter<BufWriter<NamedTempFile>>,
    options: SimpleFileOptions,
}

impl Archive {
    /// Until it is finished and persisted, it is a temporary file that only its owner can read.
    pub(super) fn beside(output: &Path, now: DateTime<Utc>) -> Result<Self> {
        let folder = output.parent().filter(|folder| !folder.as_os_str().is_empty());
        let file = tempfile::Builder::new()
            .prefix(".lapse-extract-")
            .tempfile_in(folder.unwrap_or(Path::new(".")))
            .map_err(|error| unwritable(output, error))?;
        let options = SimpleFileOptions::default()
            .last_modified_time(now.naive_utc().try_into().unwrap_or_default())
            .unix_permissions(0o600);
        Ok(Self { zip: ZipWriter::new(BufWriter::new(file)), options })
    }

    pub(super) fn entry(&mut self, name: &str, size: Option<u64>) -> Result<impl Write + '_> {
        let is_large = size.is_none_or(|size| size > LARGEST_PLAIN_ENTRY);
        self.zip.start_file(name, self.options.large_file(is_large))?;
        Ok(&mut self.zip)
    }

    /// Adds to the latest entry.
    pub(super) fn append(&mut self, text: &str) -> io::Result<()> {
        self.zip.write_all(text.as_bytes())
    }

    /// Gives the file, with its SHA-256.
    pub(super) fn finish(self) -> Result<(NamedTempFile, String)> {
        let mut file = self.zip.finish()?.into_inner().map_err(io::IntoInnerError::into_error)?;
        file.as_file().sync_all()?;
        file.rewind()?;
        let (mut digest, mut part) = (Sha256::new(), vec![0; 64 * 1024]);
        while let length @ 1.. = file.read(&mut part)? {
            digest.update(&part[..length]);
        }
        Ok((file, hex::encode(digest.finalize())))
    }
}

pub(super) fn unwritable(path: &Path, error: io::Error) -> anyhow::Error {
    anyhow!("can't write {}: {}", printable_path(path), error.kind())
}
