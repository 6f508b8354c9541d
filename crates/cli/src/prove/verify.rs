//! `lapse verify`.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};
use lapse_ledger::evidence::{self, Anchor};
use lapse_policy::printable;
use serde::Deserialize;
use serde_json::Value;

use super::keys;
use super::receipt::document::{ALGORITHM, Document, Signature, canonical};
use super::receipt::page;
use crate::common::inputs::{begin, unreadable};
use crate::common::output::say;
use crate::common::progress;

#[derive(clap::Args)]
#[command(after_help = "Examples:
  lapse verify receipt.json --key signing.pub    needs no database
  lapse verify                                   the chain, and the ledger against it")]
pub(crate) struct Verify {
    /// A receipt, as JSON or as a page
    #[arg(requires = "key")]
    receipt: Option<PathBuf>,
    /// The public key. The one inside a receipt proves nothing
    #[arg(long, value_name = "FILE", requires = "receipt")]
    key: Option<PathBuf>,
    /// Check the chain too, and that it still has the entry which the receipt names
    #[arg(long)]
    chain: bool,
}

impl Verify {
    pub(crate) async fn run(self) -> Result<()> {
        let mut anchor = None;
        if let (Some(file), Some(key)) = (&self.receipt, &self.key) {
            let receipt = signed_receipt(file, key)?;
            let text = |name| receipt.get(name).and_then(Value::as_str).map(printable);
            let subject = text("account_id").map(|id| format!("account {id}"));
            let subject = subject.or(text("workspace_id").map(|id| format!("workspace {id}")));
            let status = text("status").unwrap_or_default();
            say(format!("The signature is good: {} is {status}.", subject.unwrap_or_default()));
            if !self.chain {
                return Ok(());
            }
            let named = Anchor::deserialize(&receipt["evidence"]);
            anchor = Some(named.context("the receipt names no entry of the chain")?);
        }
        let mut tx = begin().await?;
        tx.only_read().await?;
        progress::spinner("Verifying the chain");
        let verdict = evidence::verify(&mut tx, anchor.as_ref()).await?;
        progress::clear();
        verdict.faults.iter().for_each(|fault| eprintln!("{}", printable(fault)));
        ensure!(verdict.faults.is_empty(), "the evidence doesn't verify");
        let Anchor { position, hash } = verdict.head;
        say(format!(
            "The chain is whole, and the ledger agrees with it: {position} entries, ending in {hash}."
        ));
        Ok(())
    }
}

fn signed_receipt(file: &Path, key: &Path) -> Result<Value> {
    let (key, name) = (keys::verifying_key(key)?, file.display());
    let bytes = std::fs::read(file).map_err(unreadable(file))?;
    let text = lapse_text::decode(&bytes).map_err(|cause| anyhow!("{name}: {cause}"))?;
    let (json, page_digest) =
        page::split(&text)?.map_or((text.as_str(), None), |(json, digest)| (json, Some(digest)));
    // This refuses a repeated field, of which a reader might believe the one that isn't signed.
    let json = lapse_events::parse_json(json.as_bytes())
        .with_context(|| format!("{name} is no receipt"))?;
    let Document { receipt, signature } = Document::deserialize(json)
        .map_err(|_| anyhow!("{name} is no receipt, or has been added to"))?;
    let Signature::Signed { algorithm, public_key, value } = signature else {
        bail!("the receipt is unsigned")
    };
    if algorithm != ALGORITHM || public_key != hex::encode(key.as_bytes()) {
        bail!("the receipt was not signed with this key");
    }
    let signature =
        hex::decode(value).ok().and_then(|bytes| ed25519_dalek::Signature::from_slice(&bytes).ok());
    let signed = canonical(&receipt);
    let fits = signature.is_some_and(|own| key.verify_strict(signed.as_bytes(), &own).is_ok());
    let page_fits = page_digest.is_none_or(|digest| receipt[page::DIGEST] == digest);
    ensure!(fits && page_fits, "the signature doesn't fit: the receipt has been changed");
    Ok(receipt)
}
