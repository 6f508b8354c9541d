//! Counts the rows that a new policy would put at risk, and that the one in force doesn't.

use lapse_ledger::{Fault, Ledger, Patience};
use lapse_planner::model::DatasetId;
use lapse_planner::rules::{Periods, kept_alive};
use lapse_planner::sql::{Cond, ROW};
use lapse_planner::statements::count;
use lapse_rulebook::{Error, Rulebook, Values};

pub struct Exposure {
    pub dataset: String,
    /// Finishes "N rows become ...".
    pub fate: &'static str,
    /// `None` if counting them timed out.
    pub rows: Option<i64>,
}

type Test = fn(&Periods, DatasetId) -> Cond;

/// Each fate with its test, and with the result of that for a table which the old policy doesn't have.
const FATES: [(&str, Test, Cond); 3] = [
    ("due for deletion", expires, Cond::FALSE),
    ("due for anonymizing", |own, id| own.is_due_for_anonymizing(id, ROW), Cond::FALSE),
    ("free of their floor", |own, id| own.may_touch(id, ROW), Cond::TRUE),
];

fn expires(periods: &Periods, id: DatasetId) -> Cond {
    match periods.is_due(id, ROW) {
        never if never == Cond::FALSE => never,
        due => due.and(kept_alive(periods, id).test(ROW).not()),
    }
}

/// Leaves out held rows, and the exposures that have no rows.
pub async fn exposures(
    ledger: &Ledger,
    new: &Rulebook,
    old: Option<&Rulebook>,
) -> Result<Vec<Exposure>, Error> {
    let mut tx = ledger.begin(Patience::Long).await?;
    let values = Values::at(tx.now().await?);
    let holds = new.holds(&mut tx).await?;
    // A policy that no longer fits the database deletes nothing, so all that is due is newly so.
    let earlier = match old.and_then(|old| Some((old, old.model().ok()?))) {
        Some((old, model)) => old.holds(&mut tx).await.ok().map(|holds| (model, holds)),
        None => None,
    };
    tx.commit().await?;

    let model = new.model()?;
    let mut exposures = Vec::new();
    for id in model.ids() {
        for (fate, test, if_unknown) in FATES {
            let before = earlier.as_ref().and_then(|(old, holds)| {
                let same = old.ids().find(|own| old[*own].table.oid == model[id].table.oid)?;
                Some(test(&holds.periods, same))
            });
            let (before, after) = (before.unwrap_or(if_unknown), test(&holds.periods, id));
            let is_new = if before == after { Cond::FALSE } else { after.and(before.not()) };
            if is_new == Cond::FALSE {
                continue;
            }
            let query = count(&model[id], is_new.and(holds.cover_or_pin(id, ROW).not()));
            let rows = match values.count(&mut ledger.begin(Patience::Long).await?, &query).await {
                Ok(0) => continue,
                Ok(rows) => Some(rows),
                Err(error) if error.fault == Fault::Timeout => None,
                Err(error) => return Err(error.into()),
            };
            exposures.push(Exposure { dataset: model[id].name.clone(), fate, rows });
        }
    }
    Ok(exposures)
}
