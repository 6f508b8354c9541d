//! Checks the chain, and the ledger's own tables against it.

use super::chain::{Anchor, ENTRIES_PER_ROUND, link};
use super::facts::Fact;
use crate::database::{Result, Tx, sql};

const MOST_FAULTS_OF_A_KIND: i64 = 20;

/// The last entry for each thing of the kind in `$1`. Only its place in the chain is vouched for, not its id.
pub const RECORDED: &str = "recorded AS (
    SELECT DISTINCT ON (entry->>'id') entry->>'id' AS id, nullif(entry->'data', 'null') AS data
    FROM lapse.evidence e, LATERAL (SELECT body::jsonb AS entry) parsed
    WHERE entry->>'kind' = $1 ORDER BY entry->>'id', position DESC NULLS FIRST, e.id DESC)";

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
        let entries: Vec<(i64, String, Option<Vec<u8>>)> =
            tx.rows(sql, (position, ENTRIES_PER_ROUND)).await?;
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
    if faults.is_empty() {
        faults.extend(misplaced(tx, position).await?);
    }
    // A changed entry may not even be JSON.
    if faults.is_empty() {
        for fact in Fact::ALL {
            faults.extend(disagreements(tx, fact).await?);
        }
    }
    Ok(Verdict { head: Anchor { position, hash: hex::encode(hash) }, faults })
}

/// Entries that pass for chained, though the walk to `last` did not meet them.
async fn misplaced(tx: &mut Tx, last: i64) -> Result<Option<String>> {
    let sql = "SELECT count(*) - $1 FROM lapse.evidence WHERE position <= $1 OR position IS NULL AND hash IS NOT NULL";
    let misplaced: i64 = tx.value(sql, (last,)).await?;
    Ok((misplaced != 0).then(|| format!("{misplaced} of the entries have no place in the chain")))
}

async fn disagreements(tx: &mut Tx, fact: Fact) -> Result<Vec<String>> {
    let (name, sql) = (fact.name(), fact.sql());
    let sql = sql!("WITH {RECORDED} SELECT coalesce(fact.id COLLATE \"C\", recorded.id)
         FROM ({sql}) fact (id, data) FULL JOIN recorded ON recorded.id = fact.id COLLATE \"C\"
         WHERE fact.data IS DISTINCT FROM recorded.data AND (fact.id IS NOT NULL OR NOT $2) LIMIT $3");
    let ids: Vec<String> =
        tx.values(sql, (name, fact.may_be_pruned(), MOST_FAULTS_OF_A_KIND)).await?;
    let fault = |id| format!("the ledger's {name} `{id}` differs from the evidence");
    Ok(ids.iter().map(fault).collect())
}
