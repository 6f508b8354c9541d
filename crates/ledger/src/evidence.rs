//! The append-only, hash-chained record. It has ids, counts and digests, and no free text from events.
//!
//! Recording is one INSERT that waits for nobody. The relay links committed entries into the chain.

mod facts;
mod verify;

use serde::{Deserialize, Serialize};
use serde_json::Value;
use sha2::{Digest, Sha256};

pub use facts::Fact;
pub use verify::{Verdict, verify};

use crate::objects::query;
use crate::{Ledger, Result, Tx, fence};

const ENTRIES_PER_ROUND: i64 = 1000;

/// A place in the chain. Its hash vouches for every entry up to it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, sqlx::FromRow)]
pub struct Anchor {
    pub position: i64,
    pub hash: String,
}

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
    let entries = serde_json::json!(entries).to_string().replace("\\u0000", "\\ufffd");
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

/// Chains some of the entries that have committed. Gives whether there may be more.
pub async fn seal(tx: &mut Tx) -> Result<bool> {
    fence::lock(tx, "SELECT pg_advisory_xact_lock($1, $2)", fence::CHAIN).await?;
    let sql = "SELECT id, body FROM lapse.evidence WHERE position IS NULL ORDER BY id LIMIT $1";
    let entries: Vec<(i64, String)> =
        sqlx::query_as(sql).bind(ENTRIES_PER_ROUND).fetch_all(&mut **tx).await?;
    if entries.is_empty() {
        return Ok(false);
    }
    let Anchor { position, hash } = head(tx).await?;
    let mut hash = hex::decode(hash).unwrap_or_default();
    let mut next = |body: &str| {
        hash = link(&hash, body);
        hash.clone()
    };
    let (ids, hashes): (Vec<_>, Vec<_>) =
        entries.iter().map(|(id, body)| (*id, next(body))).unzip();
    let query = sqlx::query(
        "UPDATE lapse.evidence e SET position = $3 + place, hash = sealed.hash
         FROM unnest($1::bigint[], $2::bytea[]) WITH ORDINALITY sealed (id, hash, place) WHERE e.id = sealed.id",
    );
    query.bind(&ids).bind(hashes).bind(position).execute(&mut **tx).await?;
    Ok(ids.len() == ENTRIES_PER_ROUND as usize)
}

pub async fn head(tx: &mut Tx) -> Result<Anchor> {
    let sql = "SELECT position, coalesce(encode(hash, 'hex'), '') AS hash FROM lapse.evidence
               WHERE position IS NOT NULL ORDER BY position DESC LIMIT 1";
    let start = Anchor { position: 0, hash: String::new() };
    Ok(sqlx::query_as(sql).fetch_optional(&mut **tx).await?.unwrap_or(start))
}

fn link(previous: &[u8], body: &str) -> Vec<u8> {
    Sha256::new().chain_update(previous).chain_update(body).finalize().to_vec()
}

/// Cheap enough to poll.
pub async fn has_unchained(ledger: &Ledger) -> Result<bool> {
    let sql = "SELECT EXISTS (SELECT FROM lapse.evidence WHERE position IS NULL)";
    ledger.poll(sql.to_owned()).await.map(|(has_any,)| has_any)
}
