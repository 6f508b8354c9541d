//! Forgets the orphan candidates that are no longer orphans.

use crate::model::ORPHAN;
use crate::plan::Plan;
use crate::rules::Cause;
use crate::sql::{Cond, Limit, ROW, Statement};

/// For a follow-up. Each deletes up to `$limit` entries whose rows have gone, or have an owner.
pub fn forget_orphan_candidates(plan: &Plan) -> Vec<Statement> {
    let (model, top) = (plan.model, plan.deletion.top);
    let Cause::Orphans(Some(owner)) = plan.deletion.cause else { return Vec::new() };
    let statement = |orphan| {
        let ways = model.ways_to_be_orphan(orphan, ROW).into_iter();
        let table = model[top].table.sql();
        let has_row = Cond::any(ways.map(|(entry, own)| Cond::exists(&table, ROW, entry.and(own))));
        Statement(format!(
            "DELETE FROM lapse.loose_ends WHERE id = ANY(ARRAY(\n\
             SELECT {ORPHAN}.id FROM lapse.loose_ends {ORPHAN}\nWHERE {}\nLIMIT {Limit} FOR UPDATE SKIP LOCKED))",
            Cond::all([model.is_entry_of(orphan), owner.claims(model), has_row.not()])
        ))
    };
    model.orphan_kinds_in(top).into_iter().map(statement).collect()
}
