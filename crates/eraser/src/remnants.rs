//! Asks the database what is left of an account or workspace. Changes nothing.

use chrono::{DateTime, NaiveDateTime, Utc};
use lapse_ledger::Tx;
use lapse_ledger::subjects::SubjectId;
use serde::Serialize;
use sqlx::FromRow;

use crate::scan::Focus;
use crate::{Error, Rulebook};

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
    let (now, holds) = (tx.now().await?, rulebook.holds(tx).await?);
    let mut kept = Vec::new();
    for remnant in rulebook.model()?.remnants(subject.kind, &holds) {
        let query = Focus::on(now, std::slice::from_ref(&subject.id)).on_batch(remnant.sql, &[]);
        for row in query.fetch_all(&mut **tx).await? {
            let (reason, rows, until): (String, i64, Option<NaiveDateTime>) =
                FromRow::from_row(&row)?;
            let floor = rulebook.policy.datasets[&remnant.dataset].keep_at_least;
            let (why, has_end) = match (reason.as_str(), floor) {
                ("immutable", _) => {
                    ("only their own jobs may touch these records".to_owned(), true)
                }
                ("floor", Some(floor)) => {
                    (format!("these records must be kept for at least {floor}"), true)
                }
                ("hold", _) => {
                    ("a legal hold or a court order keeps them until it ends".to_owned(), false)
                }
                ("shell", _) => (
                    "anonymized, and kept until the last record that refers to them has gone"
                        .to_owned(),
                    false,
                ),
                ("pending", _) => ("they have yet to be erased".to_owned(), false),
                _ => {
                    (format!("the policy keeps these records when the {} goes", subject.kind), true)
                }
            };
            let until = until.filter(|_| has_end).map(|time| time.and_utc());
            kept.push(Kept { dataset: remnant.dataset.clone(), rows, reason, why, until });
        }
    }
    Ok(kept)
}
