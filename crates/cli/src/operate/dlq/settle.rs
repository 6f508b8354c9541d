//! `lapse dlq replay` and `discard`.
//!
//! A letter is recorded, then sent on, and only then removed. A command that is killed leaves at
//! most some letters that were replayed and are still in the queue, and an event counts once.

use std::num::NonZeroU32;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use chrono::Utc;
use lapse_broker::{DeadLetter, Publisher};
use lapse_events::{Event, Identity, Message, Worker};
use lapse_ledger::{Ledger, Patience, Tx, blockers, evidence};
use lapse_workers::{WrongCall, settings};
use serde_json::json;
use tokio::time::{Instant, sleep_until};

use super::browse;
use super::selection::{Filter, Page, Summary, digest};
use super::warnings::Warnings;
use crate::common::inputs::ledger;
use crate::common::output::{Format, can_ask, confirm, say};
use crate::common::text_file;

#[derive(clap::Args)]
pub(crate) struct Options {
    #[command(flatten)]
    filter: Filter,
    /// Every dead letter, if there is no filter
    #[arg(long)]
    all: bool,
    /// Don't ask. A script that names its letters by --id is never asked
    #[arg(long)]
    yes: bool,
    /// Show what it would take, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// At most this many letters a second
    #[arg(long, value_name = "LETTERS")]
    rate: Option<NonZeroU32>,
    #[command(flatten)]
    format: Format,
}

pub(super) enum Fate {
    Replay(Option<Correction>),
    Discard { reason: String },
}

/// A new body for one letter, and the identity of the event in it.
pub(super) struct Correction {
    body: Vec<u8>,
    identity: Identity,
}

impl Fate {
    fn words(&self) -> (&str, &str) {
        match self {
            Self::Replay(_) => ("Replay", "replayed"),
            Self::Discard { .. } => ("Discard", "discarded"),
        }
    }
}

impl Options {
    pub(super) async fn replay(self, body: Option<&Path>) -> Result<()> {
        let Some(path) = body else { return self.settle(Fate::Replay(None)).await };
        let correction =
            check_correction(&self.filter, text_file::read(path)?.into_bytes()).await?;
        self.settle(Fate::Replay(Some(correction))).await
    }

    pub(super) async fn settle(self, fate: Fate) -> Result<()> {
        let Self { filter, format, .. } = &self;
        let (verb, done) = fate.words();
        if *filter == Filter::default() && !self.all {
            bail!(WrongCall("name the letters with a filter, or give --all".to_owned()));
        }
        let is_discard = matches!(fate, Fate::Discard { .. });
        let mut warnings = Warnings::new(*format);
        if self.dry_run || !self.yes && (filter.id.is_empty() || is_discard && can_ask()) {
            let groups = browse::groups(filter).await?;
            browse::print_groups(&groups, *format)?;
            let count: usize = groups.iter().map(|group| group.count).sum();
            if is_discard && count > 0 {
                let ledger = ledger().await?;
                filter.pages(async |page| warnings.give(&ledger, &page).await.map(|()| 0)).await?;
            }
            if self.dry_run || count == 0 && filter.id.is_empty() {
                eprintln!("{count} letter(s) would be {done}. Nothing was changed.");
                return Ok(());
            }
            if count > 0 {
                confirm(&format!("{verb} {count} letter(s)"))?;
            }
        }

        let (ledger, broker) = (ledger().await?, settings::broker()?);
        let (publisher, mut count, mut next) = (Publisher::new(broker.clone()), 0, Instant::now());
        let settle = async |mut page: Page| {
            let taken = page.len();
            while !page.is_empty() {
                // A tenth of a second's worth at a time.
                let rate = self.rate.map(NonZeroU32::get);
                let size = rate.map_or(taken, |rate| rate.div_ceil(10) as usize).min(page.len());
                sleep_until(next).await;
                let share = rate.map(|rate| Duration::from_secs(size as u64) / rate);
                next = Instant::now() + share.unwrap_or_default();
                let part: Page = page.drain(..size).collect();
                if is_discard {
                    warnings.give(&ledger, &part).await?;
                }
                record(&ledger, &part, &fate).await?;
                if let Fate::Replay(correction) = &fate {
                    let body = correction.as_ref().map(|correction| &correction.body[..]);
                    let copy = |letter: &DeadLetter| letter.for_replay(&broker.names, body);
                    let copies = Vec::from_iter(part.iter().map(|(_, letter)| copy(letter)));
                    publisher.publish(&copies).await?;
                }
                for (_, letter) in part {
                    letter.remove().await?;
                }
                count += size;
            }
            Ok(taken)
        };
        let outcome = filter.pages(settle).await;
        publisher.close().await;
        outcome.with_context(|| {
            format!("stopped after {count} letter(s); the rest are still in their queue")
        })?;
        if count == 0 && !filter.id.is_empty() {
            bail!("there is no such dead letter, or another command is reading it");
        }
        let mut whole = json!({ done: count });
        if is_discard {
            whole["consequences"] = json!(warnings.said);
        }
        format.either(&whole, || say(format!("{count} letter(s) {done}.")))
    }
}

async fn check_correction(filter: &Filter, body: Vec<u8>) -> Result<Correction> {
    let found = browse::first(filter, 100, |whole| whole).await?;
    let Some((first, letter)) = found.first() else { bail!("there is no such dead letter") };
    let is_copy = |(other, _): &(Summary, _)| {
        other.digest == first.digest
            && other.id() == first.id()
            && other.event_type == first.event_type
    };
    if !found.iter().all(is_copy) {
        let message = "--body is for one letter, and several match: give its digest as --id";
        bail!(WrongCall(message.to_owned()));
    }
    let corrected = Message { body, ..letter.message().clone() };
    let event = Event::read(&corrected)
        .and_then(|event| event.time(Utc::now()).map(|_| event))
        .map_err(|cause| WrongCall(format!("the corrected event is unreadable: {cause}")))?;

    if letter.message().identity().is_some_and(|identity| identity != event.identity) {
        bail!(WrongCall("the corrected event must keep its `source` and `id`".to_owned()));
    }
    Ok(Correction { body: corrected.body, identity: event.identity })
}

async fn record(ledger: &Ledger, letters: &Page, fate: &Fate) -> Result<()> {
    let mut tx = ledger.begin(Patience::Long).await?;
    let mut entries = Vec::new();
    for (summary, letter) in letters {
        let Summary { queue, event_type, source, .. } = summary;
        let mut data = json!({ "queue": queue, "type": event_type, "source": source, "digest": summary.digest });
        match fate {
            Fate::Replay(None) => data["corrected_to"] = json!(null),
            Fate::Replay(Some(correction)) => {
                data["corrected_to"] = json!(digest(&correction.body))
            }
            Fate::Discard { reason } => data["reason"] = json!(reason),
        }
        entries.push((summary.id().to_owned(), data));
        if letter.worker == Worker::Holds {
            hand_over_blockers(&mut tx, letter, fate).await?;
        }
    }
    evidence::note_all(&mut tx, &format!("dead_letter_{}", fate.words().1), entries).await?;
    Ok(tx.commit().await?)
}

/// A letter's blockers end with it, or go on with its correction.
async fn hand_over_blockers(tx: &mut Tx, letter: &DeadLetter, fate: &Fate) -> Result<()> {
    for id in blockers::of_letter(tx, letter.message()).await?.into_iter().map(|found| found.id) {
        match fate {
            Fate::Discard { reason } => drop(blockers::close(tx, id, reason).await?),
            Fate::Replay(Some(Correction { body, identity })) => {
                blockers::await_event(tx, id, identity).await?;
                let message = Message { body: body.clone(), ..letter.message().clone() };
                blockers::pass_on(tx, id, &message).await?;
            }
            Fate::Replay(None) => {}
        }
    }
    if matches!(fate, Fate::Discard { .. }) && letter.is_dropped_by_broker() {
        blockers::pre_close(tx, letter.message(), &letter.reason).await?;
    }
    Ok(())
}
