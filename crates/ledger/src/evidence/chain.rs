//! Links the committed entries into one chain of hashes. The relay does this.

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::database::{Ledger, Lock, Result, Tx};

pub(super) const ENTRIES_PER_ROUND: i64 = 1000;

/// A place in the chain. Its hash vouches for every entry up to it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, sqlx::FromRow)]
pub struct Anchor {
    pub position: i64,
    pub hash: String,
}

/// Chains some of the entries that have committed. Gives whether there may be more.
pub async fn seal(tx: &mut Tx) -> Result<bool> {
    Lock::Chain.take(tx).await?;
    let sql = "SELECT id, body FROM lapse.evidence WHERE position IS NULL ORDER BY id LIMIT $1";
    let entries: Vec<(i64, String)> = tx.rows(sql, (ENTRIES_PER_ROUND,)).await?;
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
    let sql = "UPDATE lapse.evidence e SET position = $3 + place, hash = sealed.hash
         FROM unnest($1::bigint[], $2::bytea[]) WITH ORDINALITY sealed (id, hash, place) WHERE e.id = sealed.id";
    tx.run(sql, (&ids, hashes, position)).await?;
    Ok(ids.len() == ENTRIES_PER_ROUND as usize)
}

pub async fn head(tx: &mut Tx) -> Result<Anchor> {
    let sql = "SELECT position, coalesce(encode(hash, 'hex'), '') AS hash FROM lapse.evidence
               WHERE position IS NOT NULL ORDER BY position DESC LIMIT 1";
    let start = Anchor { position: 0, hash: String::new() };
    Ok(tx.rows(sql, ()).await?.pop().unwrap_or(start))
}

pub(super) fn link(previous: &[u8], body: &str) -> Vec<u8> {
    Sha256::new().chain_update(previous).chain_update(body).finalize().to_vec()
}

/// Cheap enough to poll.
pub async fn has_unchained(ledger: &Ledger) -> Result<bool> {
    let sql = "SELECT EXISTS (SELECT FROM lapse.evidence WHERE position IS NULL)";
    ledger.poll(sql.to_owned()).await.map(|(has_any,)| has_any)
}
