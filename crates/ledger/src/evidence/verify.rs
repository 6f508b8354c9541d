//! Checks the chain, and the ledger's own tables against it.

use super::chain::{Anchor, ENTRIES_PER_ROUND, link};
use super::facts::Fact;
use crate::database::{Result, Tx, query};

const MOST_FAULTS_OF_A_KIND: i64 = 20;

#[derive(Debug, serde::Serialize)]
pub struct Verdict {
    /// The last entry up to which the chain is whole.
    pub head: Anchor,
    pub faults: Vec<String>,
}

/// With `anchor`, the chain must also pass through it. Only that shows a chain that was cut short,
/// or written again from an edited entry on.
pub async fn verify(tx: &mut Tx, anchor: Option<&Anchor>) -> Result<Verdict> {
    let (mut position, mut hash, mut faults) = (0, Vec::new(), Vec::new());
    let mut is_anchored = anchor.is_none_or(|anchor| anchor.position == 0);
    'chain: loop {
        let sql = "SELECT position, body, hash FROM lapse.evidence WHERE position > $1 ORDER BY position LIMIT $2";
        let query = sqlx::query_as(sql).bind(position).bind(ENTRIES_PER_ROUND);
        let entries: Vec<(i64, String, Option<Vec<u8>>)> = query.fetch_all(&mut **tx).await?;
        if entries.is_empty() {
            break;
        }
        for (found, body, stored) in entries {
            let expected = link(&hash, &body);
            if found != position + 1 || stored.as_ref() != Some(&expected) {
                faults.push(format!("entry {} of the chain was changed or removed", position + 1));
                break 'chain;
            }
            (position, hash) = (found, expected);
            is_anchored |= anchor.is_some_and(|anchor| {
                anchor.position == position && anchor.hash == hex::encode(&hash)
            });
        }
    }
    if let Some(anchor) = anchor.filter(|_| !is_anchored) {
        faults.push(format!("the chain no longer has the receipt's entry {}", anchor.position));
    }
    // A changed entry may not even be JSON.
    for fact in if faults.is_empty() { &Fact::ALL[..] } else { &[] } {
        faults.extend(disagreements(tx, *fact).await?);
    }
    Ok(Verdict { head: Anchor { position, hash: hex::encode(hash) }, faults })
}

async fn disagreements(tx: &mut Tx, fact: Fact) -> Result<Vec<String>> {
    let query = query!(
        query_scalar,
        "WITH recorded AS (
             SELECT DISTINCT ON (entry->>'id') entry->>'id' AS id, entry->'data' AS data
             FROM lapse.evidence e, LATERAL (SELECT body::jsonb AS entry) parsed
             WHERE entry->>'kind' = $1 ORDER BY entry->>'id', e.id DESC)
         SELECT coalesce(fact.id COLLATE \"C\", recorded.id)
         FROM ({}) fact (id, data) FULL JOIN recorded ON recorded.id = fact.id COLLATE \"C\"
         WHERE fact.data IS DISTINCT FROM recorded.data AND (fact.id IS NOT NULL OR NOT $2) LIMIT $3",
        fact.sql()
    );
    let query = query.bind(fact.name()).bind(fact.may_lapse()).bind(MOST_FAULTS_OF_A_KIND);
    let ids: Vec<String> = query.fetch_all(&mut **tx).await?;
    Ok(ids
        .iter()
        .map(|id| format!("the ledger's {} `{id}` differs from the evidence", fact.name()))
        .collect())
}
