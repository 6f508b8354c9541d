//! What an explanation asks about one row. These are the conditions that a real run tests.

use lapse_events::SubjectKind;
use lapse_planner::model::{DatasetId, Model};
use lapse_planner::rules::{Cause, Claim, Deletion, Periods};
use lapse_planner::sql::{Cond, ROW};
use lapse_policy::OnDelete;

/// Whether the row goes by a deletion that starts at `top`, or by one that follows from it.
pub(super) fn goes(periods: &Periods, top: DatasetId, cause: Cause, id: DatasetId) -> Cond {
    let all = Deletion::new(periods.model, top, cause).with_follow_ups(id);
    Cond::any(all.iter().map(|deletion| deletion.rows_of(id, periods).test(ROW)))
}

/// A text array of the subjects whose erasure could concern the row.
pub(super) fn subjects(
    periods: &Periods,
    root: DatasetId,
    kind: SubjectKind,
    id: DatasetId,
) -> String {
    let model = periods.model;
    let erasure = Deletion::new(model, root, Cause::Erasure(kind));
    let weak = model[id].links.iter().filter(|link| !model[**link].on_delete.owns());
    let mut all = Vec::from_iter(weak.map(|link| erasure.rows_losing(*link, periods).gather(ROW)));
    for deletion in erasure.with_follow_ups(id) {
        all.push(deletion.rows_of(id, periods).gather(ROW));
    }
    all.push(model.owners(kind, Claim::Possible, id, ROW));
    format!("ARRAY(SELECT DISTINCT unnest(array_remove({}, NULL)))", all.join(" || "))
}

/// The dataset itself, and those whose expiry can take its rows.
pub(super) fn expiring_above(model: &Model, start: DatasetId) -> Vec<DatasetId> {
    let (mut seen, mut pending) = (Vec::new(), vec![start]);
    while let Some(id) = pending.pop() {
        if !seen.contains(&id) && model[id].kind.is_none() {
            seen.push(id);
            let links = model.links_of(id).filter(|link| link.on_delete == OnDelete::Delete);
            pending.extend(links.map(|link| link.parent));
            pending.extend(&model[id].declared_owners);
        }
    }
    seen.retain(|id| *id == start || model[*id].delete_after.is_some());
    seen
}
