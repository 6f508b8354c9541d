//! The append-only, hash-chained record. It has ids, counts and digests, and no free text from events.
//!
//! Recording is one INSERT that waits for nobody.

mod chain;
mod facts;
mod verify;

use serde_json::Value;

use crate::database::{Result, Tx, column, sql};
pub use chain::{Anchor, has_unchained, head, seal};
pub use facts::Fact;

pub use verify::{RECORDED, Verdict, verify};

/// Takes an `id` and its `data` from the query that follows, and their kind from `$2`.
pub const ENTRIES: &str = "INSERT INTO lapse.evidence (body)
    SELECT jsonb_build_object('at', lapse.now(), 'kind', $2::text, 'id', id, 'data', data)";

/// Records how these facts stand now.
pub async fn record(tx: &mut Tx, fact: Fact, ids: &[impl AsRef<str>]) -> Result<()> {
    let ids = column(ids, AsRef::as_ref);
    if ids.is_empty() {
        return Ok(());
    }
    let (sql, is_among) = (fact.sql(), fact.is_among());
    let sql = sql!("{ENTRIES} FROM ({sql} AND {is_among}) fact (id, data)");
    tx.run(sql, (ids, fact.name())).await
}

/// Records every fact of this kind that the ledger has.
pub async fn record_all(tx: &mut Tx, fact: Fact) -> Result<()> {
    let sql = fact.sql();
    tx.run(sql!("{ENTRIES} FROM ({sql}) fact (id, data)"), ("", fact.name())).await
}

/// Records facts that may just have ended. The entry for one that has ended has no data.
pub async fn record_change(tx: &mut Tx, fact: Fact, ids: &[String]) -> Result<()> {
    if ids.is_empty() {
        return Ok(());
    }
    let (sql, is_among) = (fact.sql(), fact.is_among());
    let sql = sql!(
        "{ENTRIES} FROM (SELECT DISTINCT unnest($1::text[])) given (id)
         LEFT JOIN ({sql} AND {is_among}) fact (own, data) ON own = id COLLATE \"C\""
    );
    tx.run(sql, (ids, fact.name())).await
}

/// Records something that an operator did.
pub async fn note(tx: &mut Tx, kind: &str, id: &str, data: &Value) -> Result<()> {
    note_all(tx, kind, vec![(id.to_owned(), data.clone())]).await
}

/// Records something that an operator did to many things, each with its id and its data.
pub async fn note_all(tx: &mut Tx, kind: &str, entries: Vec<(String, Value)>) -> Result<()> {
    let sql = "INSERT INTO lapse.evidence (body)
         SELECT jsonb_build_object('at', lapse.now(), 'kind', $1::text, 'id', entry->0, 'data', entry->1)
         FROM jsonb_array_elements($2::jsonb) entry";
    // A dead letter's routing key may have NUL, which PostgreSQL can't store.
    let entries = tx.storable(&without_nul(&serde_json::json!(entries).to_string())).await?;
    tx.run(sql, (kind, entries)).await
}

/// After an escaped backslash, `u0000` is only text.
fn without_nul(json: &str) -> String {
    Vec::from_iter(json.split(r"\\").map(|part| part.replace(r"\u0000", r"\ufffd"))).join(r"\\")
}
