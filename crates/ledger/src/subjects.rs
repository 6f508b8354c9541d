//! The life of an account or workspace, from request to erasure.

pub mod history;
pub mod transitions;

use chrono::{DateTime, Utc};
use lapse_events::SubjectKind;
use serde::{Deserialize, Serialize};
use sqlx::types::Json;

use crate::database::{Result, Tx, sql};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, sqlx::Type)]
#[serde(rename_all = "lowercase")]
#[sqlx(type_name = "text", rename_all = "lowercase")]
pub enum State {
    /// No request stands. The subject is in the ledger because an event has named it.
    Active,
    /// A request stands, and can still be cancelled.
    Scheduled,
    /// Its erasure has begun, and can't be cancelled.
    Erasing,
    /// The erasure has done all that it may, and waits for a hold or an order to end.
    Deferred,
    /// A fresh look found nothing left, apart from a shell and the rows that must be kept.
    Erased,
}

/// An account or workspace, by its canonical id.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct SubjectId {
    pub kind: SubjectKind,
    pub id: String,
}

impl SubjectId {
    /// Its id as a set of one.
    pub fn ids(&self) -> &[String] {
        std::slice::from_ref(&self.id)
    }
}

/// One `disable` column, with both values as text.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Disabled {
    pub column: String,
    pub earlier: Option<String>,
    pub written: Option<String>,
}

#[derive(Debug, sqlx::FromRow)]
pub struct Record {
    pub state: State,
    pub erase_after: Option<DateTime<Utc>>,
    pub disabled: Json<Vec<Disabled>>,
    pub has_shell: bool,
    pub erased_at: Option<DateTime<Utc>>,
}

/// The subject's erasure has begun, and has not ended.
pub(crate) const UNDER_WAY: &str = "state IN ('erasing', 'deferred')";

/// The subject still has work ahead of it. This is the condition of the index `subjects_open`.
pub(crate) const IS_OPEN: &str = "(state IN ('scheduled', 'erasing', 'deferred') OR has_shell)";

/// The subjects whose rows are still to be found: by an erasure, or as shells.
pub async fn unfinished(tx: &mut Tx, kind: SubjectKind) -> Result<Vec<String>> {
    let sql =
        sql!("SELECT id FROM lapse.subjects WHERE kind = $1 AND {IS_OPEN} AND gone_at IS NULL");
    tx.values(sql, (kind.as_str(),)).await
}

pub async fn any_open(tx: &mut Tx, kind: SubjectKind) -> Result<bool> {
    let sql = sql!("SELECT EXISTS (SELECT FROM lapse.subjects WHERE kind = $1 AND {IS_OPEN})");
    tx.value(sql, (kind.as_str(),)).await
}

/// Whether the subject's deletion still stands. It can't be cancelled until the transaction ends.
pub async fn is_going(tx: &mut Tx, SubjectId { kind, id }: &SubjectId) -> Result<bool> {
    let sql = "SELECT state <> 'active' AND heir IS NULL FROM lapse.subjects WHERE kind = $1 AND id = $2 FOR SHARE";
    Ok(tx.values(sql, (kind.as_str(), id)).await?.pop().unwrap_or(false))
}

/// Two runs may share subjects, and would otherwise deadlock on them.
pub(crate) async fn lock_in_order(tx: &mut Tx, kind: SubjectKind, ids: &[String]) -> Result<()> {
    let sql =
        "SELECT FROM lapse.subjects WHERE kind = $1 AND id = ANY($2) ORDER BY id FOR NO KEY UPDATE";
    tx.run(sql, (kind.as_str(), ids)).await
}
