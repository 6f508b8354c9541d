//! The rows that a step's statement can reach without naming them: through a trigger, a rule, or a foreign key
//! with an action ON UPDATE.

use lapse_policy::OnDelete;

use super::addresses::count_up_to;
use crate::catalog::ForeignKey;
use crate::model::{Dataset, DatasetId};
use crate::plan::{Action, Plan, Step};
use crate::rules::Holds;
use crate::sql::{Cond, ROW, Statement, Transaction};

/// A dataset that the step could change as a side effect.
pub struct SideEffectTarget {
    /// Its table and that table's partitions.
    pub tables: Vec<u32>,
    /// Whether its rows would be updated, and not deleted.
    pub is_updated: bool,
    dataset: DatasetId,
    /// The trigger, rule or foreign key that could do so, in words.
    way: String,
}

pub fn side_effect_targets(plan: &Plan, step: &Step) -> Vec<SideEffectTarget> {
    let (model, mut found) = (plan.model, Vec::new());
    let mut note = |dataset: DatasetId, is_updated, way: &str| {
        let tables = model[dataset].table.with_partitions();
        found.push(SideEffectTarget { tables, is_updated, dataset, way: way.to_owned() });
    };
    for part in step.parts() {
        let (dataset, hooks) = (&model[part.dataset], hooks(&model[part.dataset], part.action));
        if !hooks.is_empty() {
            let others =
                model.ids().filter(|id| model[*id].fault.is_none() && !model[*id].is_credential);
            others.for_each(|id| note(id, false, &format!("the {}", hooks.join(" or the "))));
        }
        let is_set_off = |key: &&ForeignKey| {
            key.acts_on_update
                && part.assignments.iter().any(|rule| key.refers_to(&rule.column.name))
        };
        for key in dataset.referenced_by.iter().filter(is_set_off) {
            let children = model.ids().filter(|id| model[*id].table.oid == key.child);
            children.for_each(|id| note(id, true, &format!("the foreign key {}", key.name)));
        }
    }
    found
}

pub fn hooks(dataset: &Dataset, action: Action) -> Vec<&str> {
    match action {
        Action::Delete => dataset.table.delete_hooks.iter().map(String::as_str).collect(),
        _ => dataset.table.update_hooks.iter().map(|(name, _)| name.as_str()).collect(),
    }
}

impl SideEffectTarget {
    /// Counts a row that has to stay as it is, and that `$transaction` changed before it was
    /// rolled back. `None` if no row has to.
    pub fn harmed(&self, plan: &Plan, step: &Step, holds: &Holds) -> Option<Statement> {
        let (model, id) = (plan.model, self.dataset);
        let mut links = model.links_of(id).filter(|link| link.parent == step.dataset);
        let keeps = links.any(|link| link.on_delete == OnDelete::Keep);
        let is_retained = match step.parts().iter().any(|part| part.dataset == id) {
            // Its own job may take what nothing else may.
            true => Cond::FALSE,
            false if keeps && self.is_updated => Cond::TRUE,
            false => holds.periods.may_touch(id, ROW).not(),
        };
        let has_to_stay = Some(Cond::any([is_retained, holds.cover(id, ROW)]))
            .filter(|test| *test != Cond::FALSE)?;
        let rows = Cond::Sql(format!("{ROW}.xmax::text = {Transaction}")).and(has_to_stay);
        Some(count_up_to("1", &model[id], rows))
    }

    pub fn complaint(&self, plan: &Plan) -> String {
        let verb = if self.is_updated { "change" } else { "delete" };
        let rows = format!("rows of `{}` that have to stay", plan.model[self.dataset].name);
        format!("{} would {verb} {rows}: exempt Lapse's role from it, or change it", self.way)
    }

    /// Whether this part of the step deletes from the dataset itself.
    pub fn is_in(&self, part: &Step) -> bool {
        part.dataset == self.dataset && part.action == Action::Delete && !self.is_updated
    }
}
