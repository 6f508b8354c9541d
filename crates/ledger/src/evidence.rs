//! The append-only, hash-chained record. It has ids, counts and digests, and no free text from events.
//!
//! Recording is one INSERT that waits for nobody.

mod chain;
mod facts;
mod verify;

use serde_json::Value;

use crate::database::{Result, Tx, query};
pub use chain::{Anchor, has_unchained, head, seal};
pub use facts::Fact;
pub use verify::{Verdict, verify};

/// Records how these facts stand now.
pub async fn record(tx: &mut Tx, fact: Fact, ids: &[impl AsRef<str>]) -> Result<()> {
    let ids: Vec<_> = ids.iter().map(AsRef::as_ref).collect();
    if ids.is_empty() { Ok(()) } else { record_where(tx, fact, fact.is_among(), &ids).await }
}

async fn record_where(tx: &mut Tx, fact: Fact, condition: &str, ids: &[&str]) -> Result<()> {
    let query = query!(
        query,
        "INSERT INTO lapse.evidence (body)
         SELECT jsonb_build_object('at', lapse.now(), 'kind', $2, 'id', id, 'data', data)
         FROM ({} AND {condition}) fact (id, data)",
        fact.sql()
    );
    query.bind(ids).bind(fact.name()).execute(&mut **tx).await?;
    Ok(())
}

/// Records something that an operator did.
pub async fn note(tx: &mut Tx, kind: &str, id: &str, data: &Value) -> Result<()> {
    note_all(tx, kind, vec![(id.to_owned(), data.clone())]).await
}

/// The same for many things, each with its id.
pub async fn note_all(tx: &mut Tx, kind: &str, entries: Vec<(String, Value)>) -> Result<()> {
    let query = sqlx::query(
        "INSERT INTO lapse.evidence (body)
         SELECT jsonb_build_object('at', lapse.now(), 'kind', $1, 'id', entry->0, 'data', entry->1)
         FROM jsonb_array_elements($2::jsonb) entry",
    );
    // A dead letter's routing key may have NUL, which PostgreSQL can't store.
    let entries = without_nul(&serde_json::json!(entries).to_string());
    query.bind(kind).bind(entries).execute(&mut **tx).await?;
    Ok(())
}

/// Begins the record with what the ledger held before it had one.
pub(crate) async fn begin(tx: &mut Tx) -> Result<()> {
    for fact in Fact::ALL {
        record_where(tx, fact, "true", &[]).await?;
    }
    Ok(())
}

/// After an escaped backslash, `u0000` is only text.
fn without_nul(json: &str) -> String {
    Vec::from_iter(json.split(r"\\").map(|part| part.replace(r"\u0000", r"\ufffd"))).join(r"\\")
}
