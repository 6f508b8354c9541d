//! Tests that the store is the application's. In another store, or on an unmounted volume, every object looks missing.

use lapse_ledger::Tx;
use lapse_policy::{Concern, KeyPath, Problem};
use lapse_rulebook::{Error, Rulebook, Values};
use lapse_stores::ObjectStore;

/// An upload may have failed, so a few keys prove nothing.
const SAMPLE: usize = 16;

/// Warns of each `files` column of which the store has none of the sampled keys, unless the policy accepts that.
pub async fn unmatched_files(
    tx: &mut Tx,
    rulebook: &Rulebook,
    store: &ObjectStore,
) -> Result<Vec<Problem>, Error> {
    let mut problems = Vec::new();
    for (dataset, column, query) in rulebook.unchecked_model().living_keys() {
        let place = format!("{}.{}", dataset.name, column.name);
        if rulebook.policy.accept.has(Concern::Files, &place) || !dataset.table.may_select {
            continue;
        }
        let read =
            async |tx: &mut Tx| Values::default().up_to(SAMPLE).column::<String>(tx, &query).await;
        let found = match tx.in_savepoint(read).await? {
            Ok(keys) => has_any(store, &keys).await,
            Err(error) => Err(error.to_string()),
        };
        let (message, fix) = match found {
            Ok(true) => continue,
            Ok(false) => (
                format!("the object store has none of the keys that rows have in `{place}`"),
                "check LAPSE_OBJECT_STORE with its prefix, and that the column has whole keys"
                    .to_owned(),
            ),
            Err(error) => (
                format!("the keys in `{place}` could not be looked up in the object store"),
                format!("try again: {error}"),
            ),
        };
        let problem = Problem::warning(KeyPath::dataset(&dataset.name).join("files"), message);
        problems.push(problem.about(Concern::Files, place).fix(fix));
    }
    Ok(problems)
}

/// True too if there is no key to go by.
async fn has_any(store: &ObjectStore, keys: &[String]) -> Result<bool, String> {
    let keys = keys.iter().map(String::as_str);
    let keys =
        Vec::from_iter(keys.filter(|key| ObjectStore::check(key).is_ok() && !key.ends_with('/')));
    let (first, rest) = keys.split_at(keys.len().min(1));
    for some in [first, rest] {
        if !store.existing(some).await.map_err(|error| error.0)?.is_empty() {
            return Ok(true);
        }
    }
    Ok(keys.is_empty())
}
