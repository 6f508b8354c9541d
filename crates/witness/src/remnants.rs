//! Asks the database what is left of an account or workspace.

mod audience;
pub(crate) mod queries;

use chrono::{DateTime, NaiveDateTime, Utc};
use lapse_events::SubjectKind;
use lapse_ledger::subjects::SubjectId;
use lapse_ledger::{Tx, taken};
use lapse_planner::rules::{Cause, Deletion, Holds};
use lapse_rulebook::{Error, Rulebook, Values};
use serde::Serialize;

pub use self::audience::{Audience, Operator};
use self::queries::Remains;
use crate::reason::KeepReason;

#[derive(Debug, Serialize)]
pub struct Kept {
    pub dataset: String,
    pub rows: i64,
    pub reason: String,
    pub why: String,
    /// When the last of them is due, or free of its floor.
    pub until: Option<DateTime<Utc>>,
}

/// Rows that the erasure has yet to take have the reason `pending`.
pub async fn of(tx: &mut Tx, rulebook: &Rulebook, subject: &SubjectId) -> Result<Vec<Kept>, Error> {
    let holds = rulebook.holds(tx).await?;
    under(tx, rulebook, subject, holds, &Operator).await
}

/// What is left as it is shown to the person concerned, who must not learn of a hold.
pub async fn as_if_unheld(
    tx: &mut Tx,
    rulebook: &Rulebook,
    subject: &SubjectId,
    audience: &dyn Audience,
) -> Result<Vec<Kept>, Error> {
    let holds = rulebook.holds(tx).await?.lifted();
    under(tx, rulebook, subject, holds, audience).await
}

async fn under(
    tx: &mut Tx,
    rulebook: &Rulebook,
    subject: &SubjectId,
    holds: Holds<'_>,
    audience: &dyn Audience,
) -> Result<Vec<Kept>, Error> {
    let (kind, ids) = (subject.kind, subject.ids());
    let values = Values::new(tx.now().await?, ids);
    let is_taken = kind == SubjectKind::Account && !taken::among(tx, ids).await?.is_empty();
    let model = rulebook.model()?;
    let Some(root) = model.root(kind) else { return Ok(Vec::new()) };
    let erasure = Deletion::new(model, root, Cause::Erasure(kind));
    let remains = Remains::new(kind, &erasure, &holds);
    let mut kept = Vec::new();
    for (id, query) in model.ids().filter_map(|id| Some((id, remains.by_reason(id, audience)?))) {
        let name = &model[id].name;
        for row in values.all(tx, &query).await? {
            use KeepReason::*;
            let (reason, rows, until): (_, _, Option<NaiveDateTime>) = row;
            let why = match (reason, model[id].floor) {
                (Immutable, _) => "only their own jobs may touch these records",
                (Floor, Some(floor)) => {
                    let start = rulebook.policy.datasets[name].start_of_periods();
                    &format!("these records must be kept for at least {floor}{start}")
                }
                (Hold, _) => "a legal hold or a court order keeps them until it ends",
                (Shell, _) => {
                    "anonymized, and kept until the last record that refers to them has gone"
                }
                (Referenced, _) => {
                    "kept as they were, or anonymized only in part, until the last record that refers to them has gone"
                }
                (Pending, _) if is_taken => {
                    "they have yet to be erased, or are in another workspace than the one that was"
                }
                (Pending, _) => &Pending.to_string(),
                _ => &format!("the policy keeps these records when the {kind} goes"),
            };
            let has_end = !matches!(reason, Hold | Shell | Referenced | Pending);
            let until = until.filter(|_| has_end).map(|time| time.and_utc());
            let (dataset, why) = (name.clone(), why.to_owned());
            kept.push(Kept { dataset, rows, reason: reason.code(), why, until });
        }
    }
    Ok(kept)
}
