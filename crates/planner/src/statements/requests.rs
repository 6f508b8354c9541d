//! Questions about the rows that a request names.

use super::{ROW, is_pending};
use crate::plan::{Plan, Rows};
use crate::rules::{Cause, Holds};
use crate::sql::Cond;

#[derive(Clone, Copy, Debug)]
pub enum Question {
    /// Is one of them in the account or workspace that the request is confined to?
    AnyWithin,
    AnyOutside,
    /// Is one of them under its floor?
    AnyRetained,
    AnyPastFloor,
    /// How many are still as they were?
    Kept,
}

impl Plan<'_> {
    /// Selects a count, which for the `Any` questions is 0 or 1.
    pub fn question_sql(&self, question: Question, holds: &Holds) -> String {
        let (model, top) = (self.model, self.doom.top);
        let rows = match self.doom.cause {
            Cause::Request { aim, .. } => {
                let is_within = aim.is_within(model, top, ROW);
                aim.names(model, top, ROW).and(match question {
                    Question::AnyWithin => is_within,
                    Question::AnyOutside => is_within.not(),
                    Question::AnyRetained => is_within.and(holds.periods.yields(top, ROW).not()),
                    Question::AnyPastFloor => is_within.and(holds.periods.yields(top, ROW)),
                    Question::Kept => {
                        let rewrites = self.steps().iter().filter(|step| step.dataset == top);
                        let rewrites = rewrites.filter(|step| step.rows == Rows::Named);
                        is_within.and(Cond::all(rewrites.map(is_pending)))
                    }
                })
            }
            _ => Cond::FALSE,
        };
        let limit = if let Question::Kept = question { "ALL" } else { "1" };
        format!("SELECT count(*) FROM ({}\nLIMIT {limit}) named", self.select(top, rows))
    }
}
