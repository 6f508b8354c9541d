//! What an erasure or a request waits for, and what a hold covers.

use std::collections::BTreeSet;
use std::time::Duration;

use lapse_ledger::holds::Targets;
use lapse_ledger::subjects::SubjectId;
use lapse_ledger::{Limits, Tx, handover};
use lapse_planner::statements::StepRows;
use lapse_planner::{Plan, Task};

use crate::error::Error;
use crate::rulebook::Rulebook;
use crate::values::Values;

/// A person is waiting for the answer, and the tables may be huge or locked.
const LIMITS: Limits = Limits::new(Duration::from_secs(5), Duration::from_millis(500));

/// The holds, blockers, orders and flags that defer the subject's erasure, in words.
pub async fn of_erasure(
    tx: &mut Tx,
    rulebook: &Rulebook,
    subject: &SubjectId,
) -> Result<BTreeSet<String>, Error> {
    let (plan, now) = (rulebook.plan(&Task::Erase(subject.kind))?, tx.now().await?);
    let mut found = of_plan(tx, rulebook, &plan, Values::new(now, subject.ids())).await?;
    let dataset = &rulebook.root(subject.kind)?.dataset;
    let on_remains = handover::holds_on_remains(tx, subject, dataset).await?;
    found.extend(on_remains.iter().flatten().cloned());
    if found.is_empty() && !on_remains.is_empty() {
        found.insert("a hold or a court order on one of its kept rows".to_owned());
    }
    Ok(found)
}

/// The holds, orders and flags that protect the plan's rows. A held row pins every row above it, so it is enough to ask
/// about the topmost rows that have any.
pub async fn of_plan(
    tx: &mut Tx,
    rulebook: &Rulebook,
    plan: &Plan<'_>,
    values: Values<'_>,
) -> Result<BTreeSet<String>, Error> {
    let holds = rulebook.holds(tx).await?;
    for step in plan.steps().iter().rev() {
        let query = StepRows::new(plan, step, &holds).keepers();
        match tx.in_savepoint_within(LIMITS, async |tx| values.column(tx, &query).await).await? {
            Ok(names) if names.is_empty() => {}
            Ok(names) => return Ok(BTreeSet::from_iter(names)),
            Err(error) => {
                return Ok([format!("a hold or an order that can't be named now ({error})")].into());
            }
        }
    }
    Ok(BTreeSet::new())
}

/// Each dataset in which the scope covers rows, with how many. `None` where they can't be counted now.
pub async fn covered(
    tx: &mut Tx,
    rulebook: &Rulebook,
    scope: &Targets,
) -> Result<Vec<(String, Option<i64>)>, Error> {
    let values = Values::new(tx.now().await?, &scope.ids);
    let model = rulebook.model_near(&scope.dataset)?;
    let mut counts = Vec::new();
    for (dataset, query) in model.covered_counts(&scope.dataset, scope.narrowed_to.as_deref()) {
        let rows =
            tx.in_savepoint_within(LIMITS, async |tx| values.count(tx, &query).await).await?.ok();
        counts.extend((rows != Some(0)).then(|| (dataset.to_owned(), rows)));
    }
    Ok(counts)
}

/// How many accounts the scope pins, besides those that it names or covers. `None` if they can't be counted now.
pub async fn pinned_accounts(
    tx: &mut Tx,
    rulebook: &Rulebook,
    scope: &Targets,
) -> Result<Option<i64>, Error> {
    let values = Values::new(tx.now().await?, &scope.ids);
    let Some(query) =
        rulebook.model()?.pinned_accounts(&scope.dataset, scope.narrowed_to.as_deref())
    else {
        return Ok(Some(0));
    };
    Ok(tx.in_savepoint_within(LIMITS, async |tx| values.count(tx, &query).await).await?.ok())
}
