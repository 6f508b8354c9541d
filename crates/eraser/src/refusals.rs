//! Asks the conditions of `refuse_if`.

use std::collections::BTreeMap;

use lapse_events::SubjectKind;
use lapse_ledger::Tx;
use lapse_rulebook::{Error, Rulebook, Values};

use crate::turn::{Halt, Parts, Turn};

/// The reason against each of these subjects that has one.
pub async fn reasons(
    tx: &mut Tx,
    rulebook: &Rulebook,
    kind: SubjectKind,
    ids: &[String],
) -> Result<BTreeMap<String, String>, Error> {
    let root = rulebook.root(kind)?;
    if ids.is_empty() || root.refuse_if.is_empty() {
        return Ok(BTreeMap::new());
    }
    let Some(query) = rulebook.model_of([&*root.dataset])?.refusals(kind) else {
        return Ok(BTreeMap::new());
    };
    Ok(Values::of_ids(&rulebook.fitting(&root.dataset, ids)?)
        .all(tx, &query)
        .await?
        .into_iter()
        .collect())
}

/// For a run, which goes on with the others. A condition that fails on a subject's row counts against that subject.
pub(crate) async fn reasons_or_errors(
    turn: &Turn<'_>,
    kind: SubjectKind,
    ids: Vec<String>,
) -> Result<BTreeMap<String, String>, Halt> {
    let mut found = BTreeMap::new();
    if ids.is_empty() || turn.rulebook.root(kind)?.refuse_if.is_empty() {
        return Ok(found);
    }
    let mut parts = Parts::of(ids);
    while let Some(part) = parts.take(usize::MAX) {
        let mut tx = turn.begin().await?;
        match reasons(&mut tx, turn.rulebook, kind, &part).await.map_err(Halt::from) {
            Ok(reasons) => {
                found.extend(reasons);
                tx.commit().await?;
            }
            Err(halt) => {
                let error = halt.refusal(None).ok_or(halt)?;
                found.extend(
                    parts
                        .split(part, |_| false)
                        .map(|id| (id, format!("a condition fails: {error}"))),
                );
            }
        }
    }
    Ok(found)
}
