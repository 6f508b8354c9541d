//! `lapse keygen`, and the files that it writes. They are PKCS #8 and SPKI in PEM, as OpenSSL's are.

use std::fs::OpenOptions;
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow};
use ed25519_dalek::pkcs8::spki::der::pem::LineEnding;
use ed25519_dalek::pkcs8::{
    DecodePrivateKey, DecodePublicKey, EncodePrivateKey, EncodePublicKey, KeypairBytes,
};
use ed25519_dalek::{SigningKey, VerifyingKey};
use lapse_workers::{WrongCall, settings};

use crate::common::output::{OWNER_ONLY, printable_path, say};
use crate::common::text_file;
use crate::common::wording::joined;

const SIGNING_KEY: &str = "LAPSE_SIGNING_KEY_FILE";

#[derive(clap::Args)]
#[command(after_help = "Example:\n  lapse keygen signing")]
pub(crate) struct Keygen {
    /// Where the private key goes. The public one gets the same name with .pub added
    file: PathBuf,
}

impl Keygen {
    pub(crate) fn run(self) -> Result<()> {
        let mut secret_key = [0; 32];
        getrandom::fill(&mut secret_key)
            .map_err(|error| anyhow!("the system has no randomness: {error}"))?;
        // Without the public half, which OpenSSL 3.0 can't read in a private key's file.
        let private = KeypairBytes { secret_key, public_key: None }.to_pkcs8_pem(LineEnding::LF)?;
        let public = SigningKey::from_bytes(&secret_key).verifying_key();
        let public = public.to_public_key_pem(LineEnding::LF)?;
        let files = [
            (self.file.with_added_extension("pub"), public.as_str()),
            (self.file, private.as_str()),
        ];
        if let Some((path, ..)) = files.iter().find(|(path, ..)| path.exists()) {
            return Err(WrongCall(format!("{} exists already", path.display())).into());
        }
        for (path, text) in &files {
            let file = OpenOptions::new().write(true).create_new(true).mode(OWNER_ONLY).open(path);
            file.and_then(|mut file| file.write_all(text.as_bytes()))
                .with_context(|| format!("can't write {}", path.display()))?;
        }
        let [public, private] = files.map(|(path, ..)| printable_path(&path));
        say(format!(
            "Set {SIGNING_KEY} to {private}, and give {public} to whoever verifies receipts."
        ));
        Ok(())
    }
}

pub(crate) fn signing_key() -> Result<Option<SigningKey>, WrongCall> {
    let read = |path: String| {
        let wrong = |cause: &dyn std::fmt::Display| WrongCall(format!("{SIGNING_KEY}: {cause}"));
        let text = text_file::read(path.as_ref()).map_err(|error| wrong(&error))?;
        SigningKey::from_pkcs8_pem(&tidy(&text))
            .map_err(|_| wrong(&"the file is no Ed25519 private key in PEM"))
    };
    settings::optional(SIGNING_KEY)?.map(read).transpose()
}

pub(crate) fn verifying_key(path: &Path) -> Result<VerifyingKey, WrongCall> {
    let name = path.display();
    let text = text_file::read(path)?;
    VerifyingKey::from_public_key_pem(&tidy(&text))
        .map_err(|_| WrongCall(format!("{name} is no Ed25519 public key in PEM")))
}

/// Pasting adds spaces and empty lines, which PEM forbids.
fn tidy(pem: &str) -> String {
    joined(pem.lines().map(str::trim).filter(|line| !line.is_empty()), "\n")
}
