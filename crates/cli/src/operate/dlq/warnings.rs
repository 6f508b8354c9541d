//! Says what each discard lets happen, once and before it is done.

use std::collections::BTreeSet;

use lapse_events::Worker;
use lapse_ledger::{Ledger, Patience, blockers};
use lapse_policy::{Policy, printable};

use super::selection::Page;
use crate::common::inputs::policy_if_any;
use crate::common::output::{Format, say_hanging};
use crate::operate::consequences;

/// Limits the warnings about letters that block nothing. A letter of the holds queue always gets one.
const MOST_SAID: usize = 50;
const REST: &str = "The other letters are dropped likewise; none of them blocks deletion.";

pub(super) struct Warnings {
    format: Format,
    policy: Option<Policy>,
    pub(super) said: BTreeSet<String>,
}

impl Warnings {
    pub(super) fn new(format: Format) -> Self {
        Self { format, policy: None, said: BTreeSet::new() }
    }

    pub(super) async fn give(&mut self, ledger: &Ledger, letters: &Page) -> anyhow::Result<()> {
        let mut tx = ledger.begin(Patience::Long).await?;
        if self.policy.is_none() {
            self.policy = policy_if_any(&mut tx).await;
        }
        for (summary, letter) in letters {
            let blocking = match letter.worker {
                Worker::Holds => blockers::of_letter(&mut tx, letter.message()).await?,
                _ => Vec::new(),
            };
            if letter.worker != Worker::Holds && self.said.len() >= MOST_SAID {
                self.tell(REST.to_owned());
                continue;
            }
            let mut parts = vec![consequences::of_losing(&summary.event_type, letter.message())];
            parts.extend(consequences::of_ending(&mut tx, self.policy.as_ref(), &blocking).await?);
            self.tell(format!("{}: {}", summary.id(), parts.join(" ")));
        }
        Ok(tx.commit().await?)
    }

    fn tell(&mut self, line: String) {
        match self.said.insert(line.clone()) {
            true if self.format.json => eprintln!("{}", printable(&line)),
            true => say_hanging(&line),
            false => {}
        }
    }
}
