//! What `lapse check` would say of a policy, going by the catalog alone.

use lapse_ledger::{Tx, policies};
use lapse_policy::{KeyPath, Problem, Topic};
use lapse_rulebook::{Error, Rulebook};

/// The errors and all warnings, whether or not the policy accepts them.
pub fn all(rulebook: &Rulebook) -> Vec<Problem> {
    let (Rulebook { policy, catalog, .. }, model) = (rulebook, rulebook.unchecked_model());
    [&policy.warnings(), model.problems(), &lapse_advisor::advice(model, policy, catalog)].concat()
}

/// For the policy in force: its errors and open warnings, with those that `lapse setup` found in samples.
pub async fn open(tx: &mut Tx, rulebook: &Rulebook) -> Result<Vec<Problem>, Error> {
    let mut problems = all(rulebook);
    for (topic, message) in policies::sampled_warnings(tx).await? {
        let Topic { concern, place } =
            serde_json::from_value(topic).map_err(|_| Error::NoPolicy)?;
        problems.push(Problem::warning(KeyPath::default(), message).about(concern, place));
    }
    problems.retain(|problem| rulebook.policy.accept.leaves_open(problem));
    Ok(problems)
}
