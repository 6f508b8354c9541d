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
pub(crate) use facts::Kind;
pub use verify::{Verdict, verify};

/// Takes an `id` and its `data` from the query that follows, and their kind from `$2`.
const ENTRIES: &str = "INSERT INTO lapse.evidence (body)
    SELECT jsonb_build_object('at', lapse.now(), 'kind', $2, 'id', id, 'data', data)";

/// Records how these facts stand now.
pub async fn record(tx: &mut Tx, fact: Fact, ids: &[impl AsRef<str>]) -> Result<()> {
    record_kind(tx, fact.into(), ids).await
}

pub(crate) async fn record_kind(tx: &mut Tx, kind: Kind, ids: &[impl AsRef<str>]) -> Result<()> {
    let ids: Vec<_> = ids.iter().map(AsRef::as_ref).collect();
    if ids.is_empty() { Ok(()) } else { record_where(tx, kind, kind.is_among, &ids).await }
}

/// The same for facts that may just have ended. Such an entry has no data.
pub(crate) async fn record_change(tx: &mut Tx, fact: Fact, ids: &[String]) -> Result<()> {
    let Kind { name, sql, is_among, .. } = fact.into();
    let query = query!(
        query,
        "{ENTRIES} FROM (SELECT DISTINCT unnest($1::text[])) given (id)
         LEFT JOIN ({sql} AND {is_among}) fact (own, data) ON own = id COLLATE \"C\""
    );
    if !ids.is_empty() {
        query.bind(ids).bind(name).execute(&mut **tx).await?;
    }
    Ok(())
}

async fn record_where(tx: &mut Tx, kind: Kind, condition: &str, ids: &[&str]) -> Result<()> {
    let query = query!(query, "{ENTRIES} FROM ({} AND {condition}) fact (id, data)", kind.sql);
    query.bind(ids).bind(kind.name).execute(&mut **tx).await?;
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
    let entries = tx.storable(&without_nul(&serde_json::json!(entries).to_string())).await?;
    query.bind(kind).bind(entries).execute(&mut **tx).await?;
    Ok(())
}

/// Begins the record with what the ledger held before it had one.
pub(crate) async fn begin(tx: &mut Tx) -> Result<()> {
    for kind in Kind::all() {
        record_where(tx, kind, "true", &[]).await?;
    }
    Ok(())
}

/// Adds what format 9 records and earlier ones did not. An erasure that differs from its entry gets no new
/// one, so that `verify` still finds it.
pub(crate) async fn widen(tx: &mut Tx) -> Result<()> {
    let Kind { name, sql, .. } = Fact::Erasure.into();
    let query = query!(
        query,
        "WITH {} {ENTRIES} FROM (
             SELECT recorded.id, fact.data FROM recorded LEFT JOIN ({sql}) fact (id, data) ON fact.id = recorded.id COLLATE \"C\"
             WHERE fact.id IS NULL OR fact.data - 'receipt' = recorded.data) agreed",
        verify::RECORDED
    );
    query.bind(name).bind(name).execute(&mut **tx).await?;
    record_where(tx, Kind::CONFIRMATION, "true", &[]).await
}

/// After an escaped backslash, `u0000` is only text.
fn without_nul(json: &str) -> String {
    Vec::from_iter(json.split(r"\\").map(|part| part.replace(r"\u0000", r"\ufffd"))).join(r"\\")
}
