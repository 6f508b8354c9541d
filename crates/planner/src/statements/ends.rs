//! Forgets the loose ends that are none any more.

use crate::model::END;
use crate::plan::Plan;
use crate::rules::Cause;
use crate::sql::{Cond, Limit, ROW, Statement};

/// For a follow-up. Each deletes up to `$limit` entries whose rows have gone, or have an owner.
pub fn forget_loose_ends(plan: &Plan) -> Vec<Statement> {
    let (model, top) = (plan.model, plan.deletion.top);
    let Cause::LooseEnds(Some(claimant)) = plan.deletion.cause else { return Vec::new() };
    let statement = |end| {
        let ways = model.ways_to_be_loose(end, ROW).into_iter();
        let has_row = Cond::any(
            ways.map(|(entry, own)| Cond::exists(&model[top].table.sql(), ROW, entry.and(own))),
        );
        Statement(format!(
            "DELETE FROM lapse.loose_ends WHERE id = ANY(ARRAY(\n\
             SELECT {END}.id FROM lapse.loose_ends {END}\nWHERE {}\nLIMIT {Limit} FOR UPDATE SKIP LOCKED))",
            Cond::all([model.is_entry_of(end), claimant.claims(model), has_row.not()])
        ))
    };
    model.ends_in(top).into_iter().map(statement).collect()
}
