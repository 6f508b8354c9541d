//! Questions about the rows that a request names.

use super::addresses::count_up_to;
use crate::model::all_in_place;
use crate::plan::{Plan, Rows, Step};
use crate::rules::{Cause, Holds};
use crate::sql::{Cond, ROW, Statement};

#[derive(Clone, Copy, Debug)]
pub enum Question {
    /// Is one of the rows in the account or workspace that the request is confined to?
    AnyWithin,
    AnyOutside,
    /// Is one of the rows under its floor?
    AnyRetained,
    AnyPastFloor,
    /// How many are still as they were?
    Kept,
}

impl Question {
    /// Selects a count, which for the `Any` questions is 0 or 1.
    pub fn about(self, plan: &Plan, holds: &Holds) -> Statement {
        let (model, top) = (plan.model, plan.deletion.top);
        let limit = if let Self::Kept = self { "ALL" } else { "1" };
        let Cause::Request { aim, .. } = plan.deletion.cause else {
            return count_up_to(limit, &model[top], Cond::FALSE);
        };
        let is_within = aim.is_within(model, top, ROW);
        let is_rewrite = |step: &&Step| {
            step.dataset == top && matches!(step.rows, Rows::Named | Rows::Leaving(_))
        };
        let test = match self {
            Self::AnyWithin => is_within,
            Self::AnyOutside => is_within.not(),
            Self::AnyRetained => is_within.and(holds.periods.may_touch(top, ROW).not()),
            Self::AnyPastFloor => is_within.and(holds.periods.may_touch(top, ROW)),
            Self::Kept => {
                let last = plan.steps().iter().rfind(is_rewrite);
                let differs = last.map(|step| all_in_place(&step.assignments, ROW).not());
                is_within.and(Cond::all(differs))
            }
        };
        count_up_to(limit, &model[top], aim.names(model, top, ROW).and(test))
    }
}
