//! `lapse explain`.

use anyhow::{Result, ensure};
use lapse_inspector::explain;
use lapse_rulebook::Rulebook;

use crate::common::inputs::{begin, canonical_id};
use crate::common::output::{Format, say, say_hanging, time};

#[derive(clap::Args)]
#[command(after_help = "Example:\n  lapse explain chat_messages 112")]
pub(crate) struct Explain {
    dataset: String,
    /// The value of the row's key
    id: String,
    #[command(flatten)]
    format: Format,
}

impl Explain {
    pub(crate) async fn run(self) -> Result<()> {
        let mut tx = begin().await?;
        let (rulebook, dataset) = (Rulebook::load(&mut tx).await?, &self.dataset);
        let id = canonical_id(&mut tx, &rulebook, dataset, &self.id).await?;
        let existing = rulebook.existing(&mut tx, dataset, std::slice::from_ref(&id)).await?;
        ensure!(!existing.is_empty(), "`{dataset}` has no row {id}");
        let found = explain::row(&mut tx, &rulebook, dataset, &id).await?;
        self.format.either(&found, || {
            if found.is_held {
                say("It is held: nothing deletes or anonymizes it for now.");
            } else if found.rules.is_empty() {
                say("No period or erasure is set to take it.");
            }
            for rule in &found.rules {
                let job = match &rule.job {
                    Some((name, slot)) => format!("The job {name} then runs at {}.", time(*slot)),
                    None => "No job is scheduled to do that.".to_owned(),
                };
                let (fate, due, why) = (rule.fate, time(rule.due_at), &rule.rule);
                say_hanging(&format!("Due to be {fate} at {due} ({why}). {job}"));
            }
            found.kept_by.iter().for_each(|reason| say_hanging(&format!("Kept: {reason}.")));
        })
    }
}
