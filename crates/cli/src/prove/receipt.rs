//! `lapse receipt`.

mod admissions;
pub(crate) mod document;
pub(crate) mod page;

use std::collections::BTreeMap;
use std::path::PathBuf;

use anyhow::{Result, bail, ensure};
use chrono::{DateTime, Utc};
use lapse_inspector::disclosure::{Disclosure, Shadows};
use lapse_ledger::requests::{self, Filter};
use lapse_ledger::subjects::{State, SubjectId};
use lapse_ledger::{Patience, Tx, evidence, participants, tally};
use lapse_rulebook::Rulebook;
use lapse_witness::remnants::{self, Audience, Operator};
use serde_json::json;

use self::document::Document;
use super::keys;
use crate::common::inputs::{canonical_id, ledger, subject_kind};
use crate::common::output::{ascii_json, deliver};

#[derive(clap::Args)]
#[command(after_help = "Examples:
  LAPSE_SIGNING_KEY_FILE=signing lapse receipt account 42 > receipt.json
  LAPSE_SIGNING_KEY_FILE=signing lapse receipt account 42 --html --output receipt.html")]
pub(crate) struct Receipt {
    #[arg(value_parser = ["account", "workspace"])]
    kind: String,
    id: String,
    /// A page for the person concerned, with nothing confidential. It is the default for an --output that ends in .html
    #[arg(long)]
    html: bool,
    /// Where it goes [default: standard output]
    #[arg(long, short, value_name = "FILE")]
    output: Option<PathBuf>,
}

impl Receipt {
    pub(crate) async fn run(self) -> Result<()> {
        let (key, ledger) = (keys::signing_key()?, ledger().await?);
        let mut tx = ledger.begin(Patience::Long).await?;
        tx.only_read().await?;
        let rulebook = Rulebook::load(&mut tx).await?;
        let kind = subject_kind(&self.kind);
        let dataset = &rulebook.root(kind)?.dataset;
        let named = canonical_id(&mut tx, &rulebook, dataset, &self.id).await;
        // An id from before a change of key still has its receipt.
        let as_given = SubjectId { kind, id: self.id };
        let is_known =
            named.is_err() && tally::of_subject(&mut tx, &as_given, dataset).await?.is_some();
        let subject = if is_known { as_given } else { SubjectId { kind, id: named? } };
        let id = &subject.id;
        let tally = tally::of_subject(&mut tx, &subject, dataset).await?;
        let Some(tally) = tally.filter(|tally| tally.state != State::Active) else {
            bail!("no deletion of {kind} {id} has been asked for")
        };
        ensure!(tally.state != State::Scheduled, "the erasure of {kind} {id} has not begun");
        let is_erased = tally.state == State::Erased;
        let extension = self.output.as_ref().and_then(|path| path.extension());
        let is_page = self.html || extension.is_some_and(|end| end.eq_ignore_ascii_case("html"));
        if is_page && !is_erased {
            bail!(
                "the erasure of {kind} {id} is not complete, and until then a receipt could reveal a hold"
            );
        }
        let (requested_at, reference) = request(&mut tx, &subject).await?.unzip();
        let rows = rulebook.subject_rows(&mut tx, kind, subject.ids()).await?;
        let shadows = match is_page {
            true => Some(Shadows::new(Disclosure::new(rulebook.model()?, &rulebook.policy))),
            false => None,
        };
        let audience = shadows.as_ref().map_or(&Operator as &dyn Audience, |own| own);
        let kept = match is_known || rows.iter().any(|row| row.is_heir) {
            true => Vec::new(),
            false if is_erased => {
                remnants::as_if_unheld(&mut tx, &rulebook, &subject, audience).await?
            }
            false => remnants::of(&mut tx, &rulebook, &subject).await?,
        };
        let counted = |place: usize| -> BTreeMap<_, _> {
            let rows = tally.counts.iter().map(|(name, counts)| (name, counts[place]));
            rows.filter(|(_, rows)| *rows > 0).collect()
        };
        let version = tally.policy_version.filter(|_| is_erased).unwrap_or(rulebook.version);
        let search = tally.search.clone().filter(|_| is_erased);
        let mut receipt = json!({
            "format": 1,
            format!("{kind}_id"): id,
            "organisation": rulebook.policy.issuer(),
            "reference": reference,
            "requested_at": requested_at,
            "status": tally.state,
            "due_at": tally.erase_after,
            "erased_at": tally.erased_at.filter(|_| is_erased),
            "issued_at": tx.now().await?,
            "policy_version": version,
            "deleted": counted(0),
            "anonymized": counted(1),
            "detached": counted(2),
            "counts_are_whole": tally.is_counted,
            "files": { "removed": tally.files_removed, "missing": tally.files_missing, "kept": tally.files_kept,
                "waiting": tally.files_waiting, "dismissed": tally.files_dismissed },
            "participants": participants::of_subject(&mut tx, &subject).await?,
            "kept": kept,
            "accepted": admissions::of(&mut tx, version, search.as_ref()).await?,
            "search": search,
        });
        tx.commit().await?;

        // The anchor has to come after the erasure's own entry.
        let mut tx = ledger.begin(Patience::Long).await?;
        while evidence::seal(&mut tx).await? {}
        receipt["evidence"] = json!(evidence::head(&mut tx).await?);
        tx.commit().await?;

        let key = key.as_ref();
        let text = match &shadows {
            Some(shadows) => page::write(receipt, kind, &rulebook.policy, shadows, key)?,
            None => ascii_json(&serde_json::to_string_pretty(&Document::new(receipt, key))?),
        };
        deliver(&text, self.output.as_deref())
    }
}

/// When the erasure was first asked for, and the case that a request cites, or else that request's own id. `None` once
/// the ledger has forgotten its requests, and for an account that went with its workspace.
async fn request(tx: &mut Tx, subject: &SubjectId) -> Result<Option<(DateTime<Utc>, String)>> {
    let filter =
        Filter { subjects: vec![subject.clone()], named: Some(&subject.id), ..Filter::default() };
    let mut own = requests::list(tx, filter).await?;
    // Those of an earlier owner of the id have no `due_at`.
    own.retain(|request| request.reach.is_none() && request.due_at.is_some());
    let cited = own.iter().rev().find_map(|request| request.reference.clone());
    Ok(own.pop().map(|first| (first.time, cited.unwrap_or(first.id.to_string()))))
}
