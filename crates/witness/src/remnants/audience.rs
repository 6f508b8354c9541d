//! Who is told what is left.

use lapse_planner::model::DatasetId;
use lapse_planner::rules::Periods;
use lapse_planner::sql::Cond;

/// Each condition is on a row of the dataset.
pub trait Audience: Sync {
    fn may_see(&self, _id: DatasetId) -> Cond {
        Cond::TRUE
    }

    /// For a row that would have gone, but for another that refers to it.
    fn may_see_shell(&self, _periods: &Periods, _id: DatasetId) -> Cond {
        Cond::TRUE
    }
}

pub struct Operator;

impl Audience for Operator {}
