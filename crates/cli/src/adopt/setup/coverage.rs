//! Finds the rows that a hold, a flag or a court order covers, and that a new policy would leave uncovered.

use anyhow::Result;
use lapse_ledger::Tx;
use lapse_policy::{KeyPath, Problem};
use lapse_rulebook::{Rulebook, Values};

use super::carry_over::successors;

const FIX: &str = "keep its links until that ends, or first apply a hold that covers those rows under both policies";

/// The caller holds the fence exclusively.
pub(super) async fn losses(tx: &mut Tx, old: &Rulebook, new: &Rulebook) -> Result<Vec<Problem>> {
    let (before, after) = (old.holds(tx).await, new.holds(tx).await?);
    let (old_model, new_model) = (old.model_of([])?, new.model_of([])?);
    let (values, successors) = (Values::at(tx.now().await?), successors(old, new));
    let mut problems = Vec::new();
    for id in old_model.ids() {
        let name = &old_model[id].name;
        let successor = successors.iter().find(|(old, _)| old == name).map(|(_, new)| new);
        let successor = successor.and_then(|name| new_model.named(name));
        let message = match &before {
            Ok(before) if old.model_near(name).is_ok() => {
                let Some(query) = before.uncovered_by(id, &after, successor) else { continue };
                let rows @ 1.. = values.count(tx, &query).await? else { continue };
                format!(
                    "{rows} row(s) of `{name}` are protected now, and would not be under this policy"
                )
            }
            // After a migration the old policy finds no rows, so only its links can be compared.
            _ => {
                let Some(successor) = successor.map(|id| &new_model[id].name) else { continue };
                let is_lost = |start: &&String| {
                    !old.policy.datasets[name].revoke
                        && old.policy.leads_up(name, start)
                        && !new_model.can_cover(start, successor)
                };
                let shapes = lapse_ledger::shapes::read(tx).await?;
                let holds = shapes.holds.iter().map(|(start, _)| start);
                let mut starts = holds.chain(shapes.orders.iter().map(|(_, start, _)| start));
                let Some(start) = starts.find(is_lost) else { continue };
                format!(
                    "a hold or an order on `{start}` covers rows of `{name}`, and could not under this policy"
                )
            }
        };
        problems.push(Problem::error(KeyPath::dataset(name), message).fix(FIX));
    }
    Ok(problems)
}
