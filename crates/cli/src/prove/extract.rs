//! `lapse extract`: a copy of one account's data, read in one snapshot and written as it is read.

mod archive;
mod names;
mod objects;
mod rows;

use std::collections::BTreeMap;
use std::io::Write;
use std::path::PathBuf;

use anyhow::{Result, anyhow};
use askama::Template;
use lapse_events::SubjectKind::Account;
use lapse_inspector::disclosure::{Disclosure, Omission, Reason};
use lapse_inspector::extract::Extraction;
use lapse_ledger::subjects::SubjectId;
use lapse_ledger::{Patience, evidence, handover, heirs};
use lapse_policy::printable;
use lapse_rulebook::{Rulebook, Values};
use serde::Serialize;
use serde_json::{Value, json};

use self::archive::Archive;
use self::objects::{Copied, Copier};
use crate::common::inputs::{existing_id, ledger};
use crate::common::output::{Format, say_wrapped};
use crate::common::progress;
use crate::common::wording::{counted, day, some_of};

const MOST_NAMED: usize = 20;

#[derive(clap::Args)]
#[command(after_help = "Example:\n  lapse extract account 42 --output account-42.zip")]
pub(crate) struct Extract {
    #[arg(value_parser = ["account"])]
    kind: String,
    id: String,
    /// The ZIP file. It appears only once it is whole, and only its owner can read it
    #[arg(long, short, value_name = "FILE")]
    output: PathBuf,
    #[command(flatten)]
    format: Format,
}

#[derive(Template)]
#[template(path = "extract.html")]
struct Index<'a> {
    organisation: Option<String>,
    contact: Option<String>,
    account: &'a str,
    made_on: String,
    parts: Vec<&'a Part>,
    files: &'a Copied,
}

#[derive(Serialize)]
struct Part {
    dataset: String,
    #[serde(skip)]
    label: String,
    #[serde(skip)]
    link: String,
    rows: i64,
    /// The rows that are withheld, or may be somebody else's.
    left_out: i64,
}

impl Extract {
    pub(crate) async fn run(self) -> Result<()> {
        let ledger = ledger().await?;
        let mut tx = ledger.begin_snapshot().await?;
        let (rulebook, now) = (Rulebook::load(&mut tx).await?, tx.now().await?);
        let policy = &rulebook.policy;
        let id = existing_id(&mut tx, &rulebook, Account, &self.id).await?;
        let subject = SubjectId { kind: Account, id };
        let row = rulebook.subject_rows(&mut tx, Account, subject.ids()).await?.pop();
        let is_heir = row.as_ref().is_some_and(|row| row.is_heir)
            || heirs::last_gone(&mut tx, &subject).await?.is_some();
        let disclosure = Disclosure::new(rulebook.model()?, policy);
        let extraction = Extraction::new(&disclosure, is_heir).map_err(|cause| anyhow!(cause))?;
        let mut archive = Archive::beside(&self.output, now)?;
        let values = Values::new(now, subject.ids());
        let (mut parts, mut omissions) = (Vec::new(), Vec::new());
        let mut copier = Copier::new(&rulebook, &extraction, values)?;
        progress::spinner("Copying");
        let reader = rows::Reader::new(&mut tx, &extraction, values).await?;
        for id in extraction.datasets() {
            let dataset = disclosure.model[id].name.clone();
            let name = format!("data/{}.json", names::segment(&dataset));
            let written = reader.write(&mut tx, id, &mut archive, &name).await?;
            copier.named_by_rows(&mut tx, written.objects, &mut archive).await?;
            omissions.extend(written.omissions);
            let (label, link) = (policy.label(&dataset), names::link_to(&name));
            let part =
                Part { dataset, label, link, rows: written.rows, left_out: written.left_out };
            parts.extend(disclosure.of_dataset(id).is_none().then_some(part));
        }
        // What an earlier owner of the id has left in its folder can't be told from the rest.
        let folder =
            policy.account.prefix_of(row.as_ref().map_or(&subject.id, |row| &row.spelling));
        let is_shared = is_heir
            && !handover::is_folder_clear(&mut tx, &subject, &policy.account.dataset).await?;
        copier.own_folder(&mut tx, folder, is_shared, &mut archive).await?;
        tx.commit().await?;

        if let count @ 1.. = copier.doubted() {
            let place = "stored files".to_owned();
            omissions.push(Omission {
                place,
                count: Some(count),
                reason: Reason::Parent,
                line: None,
            });
        }
        let (files, issuer) = (copier.copied, policy.issuer());
        let (organisation, contact) = issuer.map(|own| (own.name, own.contact)).unzip();
        let filled = parts.iter().filter(|part| part.rows > 0).collect();
        let index = Index {
            organisation,
            contact: contact.flatten(),
            account: &subject.id,
            made_on: day(now),
            parts: filled,
            files: &files,
        };
        archive.entry("index.html", Some(0))?.write_all(index.render()?.as_bytes())?;
        let (file, sha256) = archive.finish()?;

        // Recorded first, so that no copy exists of which the ledger knows nothing.
        let rows = Value::from_iter(parts.iter().map(|part| (&part.dataset, part.rows)));
        let record = json!({ "sha256": sha256, "policy_version": rulebook.version, "rows": rows, "files": files.count, "files_not_copied": files.failures });
        let mut tx = ledger.begin(Patience::Long).await?;
        evidence::note(&mut tx, "extract", &format!("account:{}", subject.id), &record).await?;
        tx.commit().await?;
        file.persist(&self.output)
            .map_err(|error| archive::unwritable(&self.output, error.error))?;

        let participants = policy.participants_for(Account);
        let whole = json!({
            "account_id": subject.id, "sha256": sha256, "datasets": parts, "files": files.count, "files_not_copied": files.failures,
            "left_out": omissions, "participants": participants,
        });
        let warnings = warnings(&omissions, &files, &participants);
        progress::clear();
        warnings.iter().for_each(|warning| eprintln!("warning: {}", printable(warning)));
        self.format.either(&whole, || {
            let rows = counted(parts.iter().map(|part| part.rows).sum(), "row");
            let files = counted(files.count, "file");
            let said = format!("Wrote {}, with {rows} and {files}.", self.output.display());
            say_wrapped(&said, ["", ""]);
        })
    }
}

fn warnings(omissions: &[Omission], files: &Copied, services: &[&str]) -> Vec<String> {
    let what = |own: &Omission| {
        own.count.map_or(own.place.clone(), |count| format!("{count} of {}", own.place))
    };
    let (mut told, mut for_good) = (Vec::new(), BTreeMap::<_, Vec<_>>::new());
    for omission in omissions {
        let (what, why) = (what(omission), omission.reason.in_words());
        match &omission.line {
            Some(line) => told.push(format!("left out {what} ({why}). To put it in, write {line}")),
            None => for_good.entry(why).or_default().push(what),
        }
    }
    told.extend(
        for_good.iter().map(|(why, all)| format!("left out {} ({why})", some_of(all, MOST_NAMED))),
    );
    let (failed, others) = (counted(files.failures, "file"), some_of(services, MOST_NAMED));
    let more = [
        (!services.is_empty())
            .then(|| format!("these services have to give their own copies: {others}")),
        (files.failures > 0).then(|| format!("{failed} could not be copied: index.html says why")),
    ];
    told.into_iter().chain(more.into_iter().flatten()).collect()
}
