//! `lapse brake`.

use anyhow::{Result, bail};
use clap::builder::NonEmptyStringValueParser;
use lapse_eraser::access;
use lapse_events::SubjectKind;
use lapse_ledger::brake::{self, Waiting};
use lapse_ledger::subjects::{SubjectId, history, transitions};
use lapse_ledger::{Patience, Tx, evidence};
use lapse_rulebook::Rulebook;
use lapse_workers::WrongCall;
use serde_json::json;

use crate::common::inputs::{begin, canonical_id, ledger, subject_kind};
use crate::common::output::{Format, actor, confirm, or_dash, say, say_hanging, time};
use crate::common::wording::some_of;

/// Erasures are called off in small groups, so that the application's rows are not locked for long.
const PER_TRANSACTION: usize = 100;
const MOST_NAMED: usize = 20;

#[derive(clap::Subcommand)]
#[command(after_help = "Examples:
  lapse brake list
  lapse brake cancel account 41 42 --reason 'a wrong list of ids'
  lapse brake release --reason 'the rest are genuine' --yes")]
pub(crate) enum Brake {
    /// List the erasures that wait, and who asked for each
    List(Format),
    /// Let those that wait go on
    Release(Choice),
    /// Call them off, and give their access back
    Cancel(Choice),
}

#[derive(clap::Args)]
pub(crate) struct Choice {
    /// Only those of this kind
    #[arg(value_parser = ["account", "workspace"])]
    kind: Option<String>,
    /// Only these
    ids: Vec<String>,
    /// Only those whose latest request has this reference
    #[arg(long)]
    reference: Option<String>,
    /// Kept in the evidence for good
    #[arg(long, value_parser = NonEmptyStringValueParser::new())]
    reason: String,
    /// Don't ask
    #[arg(long)]
    yes: bool,
}

impl Brake {
    pub(crate) async fn run(self) -> Result<()> {
        match self {
            Self::List(format) => {
                let waiting = brake::waiting(&mut begin().await?).await?;
                let headings = ["subject", "due", "request", "from", "actor", "reference"];
                format.list(&waiting, headings, |own| {
                    let Waiting { kind, id, due_at, event_type, source, reference, .. } = own;
                    let [request, source, reference] =
                        [event_type, source, reference].map(|text| or_dash(text.as_ref()));
                    let by = actor(&own.actor_role, &own.actor_id);
                    [format!("{kind} {id}"), time(*due_at), request, source, by, reference]
                })
            }
            Self::Release(choice) => choice.settle(true).await,
            Self::Cancel(choice) => choice.settle(false).await,
        }
    }
}

impl Choice {
    /// Acts only on the erasures that it has shown, even if more reach the brake meanwhile.
    async fn settle(self, releases: bool) -> Result<()> {
        let ledger = ledger().await?;
        let mut tx = ledger.begin(Patience::Long).await?;
        let rulebook = Rulebook::load(&mut tx).await?;
        let chosen = self.among_waiting(&mut tx, &rulebook).await?;
        tx.commit().await?;
        if chosen.is_empty() {
            say("No such erasure waits at the brake.");
            return Ok(());
        }
        for (kind, ids) in &chosen {
            say_hanging(&format!("{} {kind}(s): {}", ids.len(), some_of(ids, MOST_NAMED)));
        }
        if !self.yes {
            confirm(if releases { "Erase them for good" } else { "Call off their erasure" })?;
        }
        let entry = if releases { "brake_released" } else { "brake_cancelled" };
        let mut count = 0;
        for (kind, ids) in chosen {
            for ids in ids.chunks(if releases { ids.len() } else { PER_TRANSACTION }) {
                let mut tx = ledger.begin(Patience::Long).await?;
                let ids = brake::claim(&mut tx, kind, ids).await?;
                if releases {
                    brake::release(&mut tx, kind, &ids).await?;
                } else {
                    for id in ids.iter().cloned() {
                        call_off(&mut tx, &rulebook, SubjectId { kind, id }).await?;
                    }
                }
                let data = json!({ "ids": ids, "reason": self.reason });
                evidence::note(&mut tx, entry, kind.as_str(), &data).await?;
                tx.commit().await?;
                count += ids.len();
            }
        }
        say(format!("{count} erasure(s) {}.", if releases { "go on" } else { "are called off" }));
        Ok(())
    }

    async fn among_waiting(
        &self,
        tx: &mut Tx,
        rulebook: &Rulebook,
    ) -> Result<Vec<(SubjectKind, Vec<String>)>> {
        let mut waiting = brake::waiting(tx).await?;
        waiting.retain(|own| self.reference.is_none() || own.reference == self.reference);
        let is_meant =
            |kind: &SubjectKind| self.kind.as_ref().is_none_or(|word| subject_kind(word) == *kind);
        let mut chosen = Vec::new();
        for kind in SubjectKind::ALL.into_iter().filter(is_meant) {
            let of_kind = waiting.iter().filter(|own| own.kind == kind.as_str());
            let all = Vec::from_iter(of_kind.map(|own| own.id.clone()));
            let mut named = Vec::new();
            for given in &self.ids {
                let id = canonical_id(tx, rulebook, &rulebook.root(kind)?.dataset, given).await?;
                if !all.contains(&id) {
                    bail!(WrongCall(format!(
                        "{kind} {given} is not among those that wait, so nothing was changed"
                    )));
                }
                named.push(id);
            }
            chosen.push((kind, if named.is_empty() { all } else { named }));
        }
        chosen.retain(|(_, ids)| !ids.is_empty());
        Ok(chosen)
    }
}

async fn call_off(tx: &mut Tx, rulebook: &Rulebook, subject: SubjectId) -> Result<()> {
    let record = transitions::lock(tx, subject.kind, &[(&subject.id, None)]).await?.remove(0);
    history::abandon(tx, &subject).await?;
    access::reinstate(tx, rulebook, subject, &record.disabled).await?;
    Ok(())
}
