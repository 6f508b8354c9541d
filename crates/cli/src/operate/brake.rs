//! `lapse brake`.

use std::collections::BTreeSet;

use anyhow::{Result, bail};
use clap::builder::NonEmptyStringValueParser;
use lapse_ledger::brake::{self, Waiting};
use lapse_ledger::subjects::{SubjectId, history};
use lapse_ledger::{Patience, Tx, evidence};
use lapse_rulebook::Rulebook;
use lapse_workers::WrongCall;
use lapse_workers::standing::follow_history;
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
    /// List the requests that wait, and who made each
    List(Format),
    /// Let those that wait go on
    Release(Choice),
    /// Call them off. An account or a workspace that has no other request gets its access back
    Cancel {
        #[command(flatten)]
        choice: Choice,
        /// Also call off what the person, or the workspace's own admin, has asked for
        #[arg(long)]
        own: bool,
    },
}

#[derive(clap::Args)]
pub(crate) struct Choice {
    /// Only those of this kind
    #[arg(value_parser = ["account", "workspace"])]
    kind: Option<String>,
    /// Only these
    ids: Vec<String>,
    /// Only the requests with this reference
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
                    let [request, reference] =
                        [event_type, reference].map(|text| or_dash(text.as_ref()));
                    let by = actor(&own.actor_role, &own.actor_id);
                    [format!("{kind} {id}"), time(*due_at), request, source.clone(), by, reference]
                })
            }
            Self::Release(choice) => choice.settle(Decision::Release).await,
            Self::Cancel { choice, own } => choice.settle(Decision::Cancel { own }).await,
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Decision {
    Release,
    Cancel { own: bool },
}

impl Choice {
    /// Acts only on the requests that it has shown, even if more reach the brake meanwhile.
    async fn settle(self, decision: Decision) -> Result<()> {
        let ledger = ledger().await?;
        let mut tx = ledger.begin(Patience::Long).await?;
        let rulebook = Rulebook::load(&mut tx).await?;
        let mut chosen = self.among_waiting(&mut tx, &rulebook).await?;
        tx.commit().await?;
        if decision == (Decision::Cancel { own: false }) {
            self.leave_own(&mut chosen);
        }
        if chosen.is_empty() {
            say("No such request waits at the brake.");
            return Ok(());
        }
        let by_kind = Vec::from_iter(chosen.chunk_by(|one, other| one.kind == other.kind));
        for all in &by_kind {
            let ids = Vec::from_iter(BTreeSet::from_iter(all.iter().map(|own| &own.id)));
            say_hanging(&format!(
                "{} {}(s): {}",
                ids.len(),
                all[0].kind,
                some_of(&ids, MOST_NAMED)
            ));
        }
        let releases = decision == Decision::Release;
        if !self.yes {
            confirm(if releases {
                "Delete their data for good"
            } else {
                "Call off those requests"
            })?;
        }
        let mut count = 0;
        for all in by_kind {
            for some in all.chunks(if releases { all.len() } else { PER_TRANSACTION }) {
                let mut tx = ledger.begin(Patience::Long).await?;
                count += self.apply(&mut tx, &rulebook, some, releases).await?;
                tx.commit().await?;
            }
        }
        say(format!("{count} request(s) {}.", if releases { "go on" } else { "are called off" }));
        Ok(())
    }

    /// In the order of their kinds.
    async fn among_waiting(&self, tx: &mut Tx, rulebook: &Rulebook) -> Result<Vec<Waiting>> {
        let mut waiting = brake::waiting(tx).await?;
        waiting.retain(|own| self.reference.is_none() || own.reference == self.reference);
        waiting.retain(|own| self.kind.as_ref().is_none_or(|kind| own.kind == *kind));
        waiting.sort_by_key(|own| subject_kind(&own.kind));
        let (kind, mut named) =
            (subject_kind(self.kind.as_deref().unwrap_or_default()), Vec::new());
        for given in &self.ids {
            let id = canonical_id(tx, rulebook, &rulebook.root(kind)?.dataset, given).await?;
            if !waiting.iter().any(|own| own.id == id) {
                bail!(WrongCall(format!(
                    "{kind} {given} is not among those that wait, so nothing was changed"
                )));
            }
            named.push(id);
        }
        waiting.retain(|own| named.is_empty() || named.contains(&own.id));
        Ok(waiting)
    }

    /// A subject's own request is meant only if the subject is named, and nobody else's request for it waits.
    fn leave_own(&self, chosen: &mut Vec<Waiting>) {
        let others = chosen.iter().filter(|request| !request.is_own);
        let with_others = BTreeSet::from_iter(others.map(|request| request.id.clone()));
        let is_left = |request: &mut Waiting| {
            request.is_own && (self.ids.is_empty() || with_others.contains(&request.id))
        };
        if let count @ 1.. = chosen.extract_if(.., is_left).count() {
            say_hanging(&format!(
                "{count} request(s) are the subjects' own, and go on waiting. Release them, or cancel them with --own."
            ));
        }
    }

    /// For requests of one kind. Gives how many of them were still waiting.
    async fn apply(
        &self,
        tx: &mut Tx,
        rulebook: &Rulebook,
        all: &[Waiting],
        releases: bool,
    ) -> Result<usize> {
        let kind = subject_kind(&all[0].kind);
        let mut erasures = Vec::from_iter(all.iter().filter(|own| own.for_data.is_none()));
        let ids =
            brake::claim(tx, kind, &Vec::from_iter(erasures.iter().map(|own| own.id.clone())))
                .await?;
        let claimed = BTreeSet::from_iter(&ids);
        erasures.retain(|own| claimed.contains(&own.id));
        let for_data = Vec::from_iter(all.iter().filter_map(|own| own.for_data));
        let (entry, requests) = if releases {
            brake::release(tx, kind, &ids).await?;
            ("brake_released", brake::release_requests(tx, &for_data).await?)
        } else {
            let subject = |id: &String| SubjectId { kind, id: id.clone() };
            for Waiting { id, source, event_id, .. } in &erasures {
                history::call_off(tx, &subject(id), source, event_id).await?;
            }
            for id in &ids {
                follow_history(tx, rulebook, &subject(id)).await?;
            }
            ("brake_cancelled", brake::cancel_requests(tx, &for_data).await?)
        };
        let data = json!({ "ids": ids, "requests": requests, "reason": self.reason });
        evidence::note(tx, entry, kind.as_str(), &data).await?;
        Ok(erasures.len() + requests.len())
    }
}
