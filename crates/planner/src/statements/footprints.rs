//! What a statement changes itself, and what it may set off: a trigger, a rule, or a foreign key with an action ON UPDATE.

use crate::catalog::{ForeignKey, Table};
use crate::model::Dataset;
use crate::plan::{Action, Plan, Step};
use crate::sql::Footprint;

pub fn hooks(dataset: &Dataset, action: Action) -> Vec<&str> {
    match action {
        Action::Delete => dataset.table.delete_hooks.iter().map(String::as_str).collect(),
        _ => dataset.table.update_hooks.iter().map(|(name, _)| name.as_str()).collect(),
    }
}

impl Footprint {
    pub(super) fn of_step(plan: &Plan, step: &Step) -> Self {
        let mut all = Self::default();
        for part in step.parts() {
            let dataset = &plan.model[part.dataset];
            let columns = Vec::from_iter(part.assignments.iter().map(|rule| &*rule.column.name));
            let Self { own, columns, hooks } = match part.action {
                Action::Delete => Self::of_delete(&dataset.table),
                _ => Self::of_update(&dataset.table, &dataset.referenced_by, &columns),
            };
            all.own.extend(own);
            all.columns.extend(columns);
            all.hooks.extend(hooks);
        }
        all
    }

    fn of_delete(table: &Table) -> Self {
        let own = vec![format!("DELETE {}", table.guard_name())];
        Self { own, columns: Vec::new(), hooks: table.delete_hooks.clone() }
    }

    /// `keys` has the foreign keys into the table.
    pub(super) fn of_update(table: &Table, keys: &[ForeignKey], columns: &[&str]) -> Self {
        let is_set_off = |key: &&ForeignKey| {
            key.parent == table.oid
                && key.acts_on_update
                && columns.iter().any(|name| key.refers_to(name))
        };
        let keys = Vec::from_iter(keys.iter().filter(is_set_off));
        // The guard can't tell the statement's own rows from those that a key changes in the same table.
        let is_alone = keys.iter().all(|key| key.child != table.oid);
        let follows =
            table.columns.iter().filter(|column| column.generated || column.kind().is_time());
        let triggers = table.update_hooks.iter().map(|(name, _)| name.clone());
        Self {
            own: Vec::from_iter(is_alone.then(|| format!("UPDATE {}", table.guard_name()))),
            columns: follows
                .map(|column| &*column.name)
                .chain(columns.iter().copied())
                .map(str::to_owned)
                .collect(),
            hooks: triggers
                .chain(keys.iter().map(|key| format!("foreign key {}", key.name)))
                .collect(),
        }
    }
}
