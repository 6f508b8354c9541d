//! Asks the database what is left of an account or workspace.

use chrono::{DateTime, NaiveDateTime, Utc};
use lapse_events::SubjectKind;
use lapse_ledger::subjects::SubjectId;
use lapse_ledger::{Tx, taken};
use lapse_planner::Holds;
use lapse_rulebook::{Error, Rulebook, Values};
use serde::Serialize;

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
    under(tx, rulebook, subject, holds).await
}

/// The same for the person concerned, who must not learn of a hold.
pub async fn as_if_unheld(
    tx: &mut Tx,
    rulebook: &Rulebook,
    subject: &SubjectId,
) -> Result<Vec<Kept>, Error> {
    let holds = rulebook.holds(tx).await?.lifted();
    under(tx, rulebook, subject, holds).await
}

async fn under(
    tx: &mut Tx,
    rulebook: &Rulebook,
    subject: &SubjectId,
    holds: Holds<'_>,
) -> Result<Vec<Kept>, Error> {
    let (now, ids) = (tx.now().await?, std::slice::from_ref(&subject.id));
    let is_taken = subject.kind == SubjectKind::Account && !taken::among(tx, ids).await?.is_empty();
    let mut kept = Vec::new();
    for remnant in rulebook.model()?.remnants(subject.kind, &holds) {
        for row in Values::new(now, ids).all(tx, &remnant.sql).await? {
            let (reason, rows, until): (String, i64, Option<NaiveDateTime>) = row;
            let floor = rulebook.policy.datasets[&remnant.dataset].keep_at_least;
            let start = rulebook.policy.datasets[&remnant.dataset].start_of_periods();
            let at_least = floor
                .map(|floor| format!("these records must be kept for at least {floor}{start}"));
            let by_policy =
                format!("the policy keeps these records when the {} goes", subject.kind);
            let why = String::from(match reason.as_str() {
                "immutable" => "only their own jobs may touch these records",
                "floor" => at_least.as_ref().unwrap_or(&by_policy),
                "hold" => "a legal hold or a court order keeps them until it ends",
                "shell" => {
                    "anonymized, and kept until the last record that refers to them has gone"
                }
                "referenced" => {
                    "kept as they were, or anonymized only in part, until the last record that refers to them has gone"
                }
                "pending" if is_taken => {
                    "they have yet to be erased, or are in another workspace than the one that was"
                }
                "pending" => "they have yet to be erased",
                _ => &by_policy,
            });
            let has_end = !["hold", "shell", "referenced", "pending"].contains(&reason.as_str());
            let until = until.filter(|_| has_end).map(|time| time.and_utc());
            kept.push(Kept { dataset: remnant.dataset.clone(), rows, reason, why, until });
        }
    }
    Ok(kept)
}
