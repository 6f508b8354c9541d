//! What a new hold covers, and what a new policy would no longer cover.

use lapse_events::SubjectKind;

use super::addresses::{any_of, count, is_among};
use crate::model::{DatasetId, Model};
use crate::rules::{Coverage, Holds, Shapes, Targets};
use crate::sql::{Cond, Ids, ROW, Statement};

impl Model {
    /// Whether a hold or an order that starts in one dataset can cover any row of another.
    pub fn can_cover(&self, start: &str, dataset: &str) -> bool {
        let Some((start, id)) = self.named(start).zip(self.named(dataset)) else { return false };
        let shapes = Shapes::Known([(start, None)].into());
        Coverage::new(self, &shapes, Targets::Given).covered(id).test(ROW) != Cond::FALSE
    }

    /// For a hold that starts at the rows in `$ids`: each dataset that it can cover, with a query that counts those rows.
    pub fn covered_counts(&self, start: &str, narrowed_to: Option<&str>) -> Vec<(&str, Statement)> {
        let Some(start) = self.named(start) else { return Vec::new() };
        let shapes = Shapes::Known([(start, narrowed_to.and_then(|name| self.named(name)))].into());
        let count = |id: DatasetId| {
            let ways = Coverage::new(self, &shapes, Targets::Given).covered(id).selections(ROW);
            let rows = (!ways.is_empty()).then(|| any_of(&self[id], ways))?;
            let count = Statement(format!("SELECT count(*) FROM ({rows}) covered"));
            Some((self[id].name.as_str(), count))
        };
        self.ids().filter_map(count).collect()
    }

    /// For such a hold: counts the accounts that it pins and doesn't cover. `None` if there can be none.
    pub fn pinned_accounts(&self, start: &str, narrowed_to: Option<&str>) -> Option<Statement> {
        let (start, id) = (self.named(start)?, self.root(SubjectKind::Account)?);
        let shapes = Shapes::Known([(start, narrowed_to.and_then(|name| self.named(name)))].into());
        let scope = || Coverage::new(self, &shapes, Targets::Given);
        let ways =
            Some(scope().covered_or_pinned(id).selections(ROW)).filter(|ways| !ways.is_empty())?;
        let is_named =
            Cond::any(self[id].id_value(ROW).filter(|_| start == id).map(|own| own.is_among(Ids)));
        let is_other = Cond::any([is_named, scope().covered(id).test(ROW)]).not();
        Some(count(&self[id], is_among(&any_of(&self[id], ways)).and(is_other)))
    }
}

impl Holds<'_> {
    /// Counts the dataset's rows that are covered here, and not by the same holds under another policy, where its table is
    /// that of `successor`. `None` if there can be none.
    pub fn uncovered_by(
        &self,
        id: DatasetId,
        other: &Self,
        successor: Option<DatasetId>,
    ) -> Option<Statement> {
        let later = Cond::any(successor.map(|own| other.cover(own, ROW)));
        let ways = Some(self.covered_rows(id))
            .filter(|ways| !ways.is_empty() && later != self.cover(id, ROW))?;
        let dataset = &self.periods.model[id];
        Some(count(dataset, is_among(&any_of(dataset, ways)).and(later.not())))
    }
}
