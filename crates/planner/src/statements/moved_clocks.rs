//! Keeps a due parent due when the deletion of its children sets off a trigger that touches its clock.

use super::addresses::{any_of, is_among, prefixed};
use super::counters::counted;
use super::footprints::hooks;
use super::rows::going;
use crate::model::{Dataset, DatasetId};
use crate::plan::{Plan, Step};
use crate::rules::Holds;
use crate::sql::{Earlier, Keys, Limit, ROW, Statement, joined, literal};

/// For one dataset whose clocks a step's triggers could move.
pub struct ClockWatch {
    /// Locks the rows that are due with the parents in `$parents`, and selects each one's id and clocks.
    pub before: Statement,
    /// Takes those as `$keys` and `$earlier`, and notes them for the rows that this transaction has written.
    pub after: Statement,
}

fn watched<'p>(plan: &'p Plan) -> impl Iterator<Item = (DatasetId, &'p Dataset)> {
    let ids =
        plan.model.ids().filter(|id| plan.has_expiring_parents() && plan.deletion.reaches(*id));
    ids.map(|id| (id, &plan.model[id])).filter(|(_, dataset)| dataset.clock_may_move)
}

pub fn clock_watches(plan: &Plan, step: &Step, holds: &Holds) -> Vec<ClockWatch> {
    let model = plan.model;
    let has_hooks = step.parts().iter().any(|part| {
        !hooks(&model[part.dataset], part.action).is_empty()
            || counted(model, part).any(|link| !model.parent_of(link).table.update_hooks.is_empty())
    });
    let watch = |(id, dataset): (DatasetId, &Dataset)| {
        let key = dataset.id_key()?;
        let (row_id, relation) = (key.of_row(ROW).text, literal(&dataset.table.label()));
        let own = joined(dataset.clock.columns().map(|name| ROW.column(name) + "::text"), ", ");
        let noted = format!(
            "SELECT clocks FROM lapse.moved_clocks lapse_moved WHERE {}",
            dataset.is_moved_clock_of(ROW)
        );
        let due = any_of(dataset, plan.deletion.rows_of(id, &holds.periods).selections(ROW));
        let rows = dataset
            .select(&format!("{row_id}, coalesce(({noted}), ARRAY[{own}])::text"), &is_among(&due));
        let after = Statement(format!(
            "INSERT INTO lapse.moved_clocks SELECT {relation}, given.id, {ROW}.xmin, given.clocks::text[]\n\
             FROM unnest({Keys}, {Earlier}::text[]) given (id, clocks), {} {ROW} WHERE {} AND lapse.is_mine({ROW}.xmin)\n\
             ON CONFLICT (relation, row_id) DO UPDATE SET written = excluded.written, clocks = excluded.clocks",
            key.table,
            key.names(ROW, "given.id")
        ));
        let before = prefixed(
            &going(plan, holds, true),
            &format!("{rows}\nORDER BY {ROW}.ctid FOR NO KEY UPDATE OF {ROW}"),
        );
        Some(ClockWatch { before, after })
    };
    watched(plan).filter(|_| has_hooks).filter_map(watch).collect()
}

/// Each forgets up to `$limit` notes whose rows have gone, or have been written to since.
pub fn forget_moved_clocks(plan: &Plan) -> Vec<Statement> {
    let forget = |(_, dataset): (_, &Dataset)| {
        let (key, relation) = (dataset.id_key()?, literal(&dataset.table.label()));
        let id = format!("(CASE WHEN relation = {relation} THEN row_id END)");
        Some(Statement(format!(
            "DELETE FROM lapse.moved_clocks WHERE ctid = ANY(ARRAY(\n\
             SELECT ctid FROM (SELECT ctid, relation, written, {id} FROM lapse.moved_clocks) lapse_moved (ctid, relation, written, id)\n\
             WHERE relation = {relation} AND NOT EXISTS (SELECT FROM {} {ROW} WHERE {} AND {ROW}.xmin = lapse_moved.written)\nLIMIT {Limit}))",
            key.table,
            key.names(ROW, "lapse_moved.id")
        )))
    };
    watched(plan).filter_map(forget).collect()
}
