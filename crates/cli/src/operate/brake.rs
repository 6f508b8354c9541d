//! `lapse brake`.

use anyhow::bail;
use clap::builder::NonEmptyStringValueParser;
use lapse_eraser::access;
use lapse_events::SubjectKind;
use lapse_ledger::subjects::{SubjectId, history, transitions};
use lapse_ledger::{Patience, Tx, brake, evidence};
use lapse_rulebook::Rulebook;
use lapse_workers::WrongCall;
use serde_json::json;

use crate::common::inputs::{begin, canonical_id, ledger, subject_kind};
use crate::common::output::{Format, actor, cells, confirm, or_dash, say, say_wrapped, time};
use crate::common::wording::some_of;

/// So that the application's rows are not locked for long.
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
    pub(crate) async fn run(self) -> anyhow::Result<()> {
        match self {
            Self::List(format) => {
                let waiting = brake::waiting(&mut begin().await?).await?;
                format.list(
                    &waiting,
                    ["subject", "due", "request", "from", "actor", "reference"],
                    |own| {
                        let [request, source, reference] =
                            [&own.event_type, &own.source, &own.reference]
                                .map(|text| or_dash(text.as_ref()));
                        let by = or_dash(actor(&own.actor_role, &own.actor_id));
                        cells![
                            format!("{} {}", own.kind, own.id),
                            time(own.due_at),
                            request,
                            source,
                            by,
                            reference
                        ]
                    },
                )
            }
            Self::Release(choice) => choice.settle(true).await,
            Self::Cancel(choice) => choice.settle(false).await,
        }
    }
}

impl Choice {
    /// Takes only those that it has shown, however many come meanwhile.
    async fn settle(self, releases: bool) -> anyhow::Result<()> {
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
            say_wrapped(
                &format!("{} {kind}(s): {}", ids.len(), some_of(ids, MOST_NAMED)),
                ["", "  "],
            );
        }
        if !self.yes {
            confirm(if releases { "Erase them for good" } else { "Call off their erasure" })?;
        }
        let (mut count, entry) = (0, if releases { "brake_released" } else { "brake_cancelled" });
        for (kind, ids) in chosen {
            for ids in ids.chunks(if releases { ids.len() } else { PER_TRANSACTION }) {
                let mut tx = ledger.begin(Patience::Long).await?;
                let ids = brake::claim(&mut tx, kind, ids).await?;
                match releases {
                    true => brake::release(&mut tx, kind, &ids).await?,
                    false => call_off(&mut tx, &rulebook, kind, &ids).await?,
                }
                evidence::note(
                    &mut tx,
                    entry,
                    kind.as_str(),
                    &json!({ "ids": ids, "reason": self.reason }),
                )
                .await?;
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
    ) -> anyhow::Result<Vec<(SubjectKind, Vec<String>)>> {
        let (waiting, mut chosen) = (brake::waiting(tx).await?, Vec::new());
        let is_meant =
            |kind: &SubjectKind| self.kind.as_ref().is_none_or(|word| subject_kind(word) == *kind);
        for kind in SubjectKind::ALL.into_iter().filter(is_meant) {
            let own = waiting.iter().filter(|own| {
                own.kind == kind.as_str()
                    && (self.reference.is_none() || own.reference == self.reference)
            });
            let (all, mut named) = (Vec::from_iter(own.map(|own| own.id.clone())), Vec::new());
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

async fn call_off(
    tx: &mut Tx,
    rulebook: &Rulebook,
    kind: SubjectKind,
    ids: &[String],
) -> anyhow::Result<()> {
    for id in ids {
        let subject = SubjectId { kind, id: id.clone() };
        let record = transitions::lock(tx, kind, &[(id, None)]).await?.remove(0);
        history::abandon(tx, &subject).await?;
        access::reinstate(tx, rulebook, subject, &record.disabled).await?;
    }
    Ok(())
}
