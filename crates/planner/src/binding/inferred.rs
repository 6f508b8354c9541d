//! What a policy leaves to the catalog: which table a name means, its key, and what each link refers to. A
//! migration can change those, and the same ids would then name other rows.

use std::collections::BTreeMap;

use lapse_policy::{self as policy, Columns, KeyPath, Policy, Problem};
use serde::{Deserialize, Serialize};

use crate::catalog::{Catalog, Column, Table};
use crate::model::{Dataset, LinkId, Model};

/// What was inferred for each dataset. The ledger stores it, so its format must stay readable.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Inferred(BTreeMap<String, Reading>);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Reading {
    table: String,
    key: Vec<String>,
    /// How its ids are spelt and compared.
    ids: Option<String>,
    /// The parent's columns, by [`link_name`].
    links: BTreeMap<String, Vec<String>>,
}

/// One thing that the catalog now says otherwise.
#[derive(Clone, Debug)]
pub struct Shift {
    pub dataset: String,
    pub problem: Problem,
    /// Both readings are possible, so the policy has to say which it means.
    pub needs_choice: bool,
}

fn link_name(link: &policy::Link) -> String {
    serde_json::json!([link.column.0, link.path, link.to]).to_string()
}

fn names<'a>(columns: impl IntoIterator<Item = &'a Column>) -> Vec<String> {
    columns.into_iter().map(|column| column.name.clone()).collect()
}

fn has_all(table: &Table, columns: &[String]) -> bool {
    columns.iter().all(|name| table.column(name).is_some())
}

impl Inferred {
    /// Leaves out the datasets that have a fault.
    pub fn of(policy: &Policy, model: &Model) -> Self {
        let reading = |dataset: &Dataset| {
            let links = std::iter::zip(&policy.datasets[&dataset.name].links, &dataset.links);
            let target = |(declared, link): (_, &LinkId)| {
                (link_name(declared), names(model[*link].pairs.iter().map(|pair| &pair.parent)))
            };
            let ids = dataset.id_key().map(|key| key.family().to_owned());
            let (table, key) = (dataset.table.label(), names(&dataset.key));
            (dataset.name.clone(), Reading { table, key, ids, links: links.map(target).collect() })
        };
        Self(model.datasets.iter().filter(|dataset| dataset.fault.is_none()).map(reading).collect())
    }

    /// Whether the dataset's ids may name other rows in `now`, where it has the name `renamed`.
    pub fn changes_ids(&self, name: &str, now: &Self, renamed: &str) -> bool {
        let readings = self.0.get(name).filter(|old| old.ids.is_some()).zip(now.0.get(renamed));
        readings.is_some_and(|(old, new)| (&old.key, &old.ids) != (&new.key, &new.ids))
    }

    /// What has shifted in `model`, and the policy with the earlier readings written into it.
    pub fn shifts(
        &self,
        policy: &Policy,
        model: &Model,
        catalog: &Catalog,
    ) -> (Vec<Shift>, Policy) {
        let (now, mut shifts, mut pinned) = (Self::of(policy, model), Vec::new(), policy.clone());
        for (name, declared) in &mut pinned.datasets {
            let Some((old, new)) = self.0.get(name).zip(now.0.get(name)) else { continue };
            let Some(id) = model.named(name) else { continue };
            let at = KeyPath::dataset(name);
            let mut note = |at: KeyPath, message: String, choice: Option<String>| {
                let fix = choice.clone().unwrap_or("run `lapse setup` to accept that".to_owned());
                let problem = Problem::error(at, message).fix(fix);
                let needs_choice = choice.is_some();
                shifts.push(Shift { dataset: name.clone(), problem, needs_choice });
            };
            let write = |key: &str, old: &dyn std::fmt::Debug, new: &dyn std::fmt::Debug| {
                let choice = format!("write `{key} = {old:?}` to keep that, or `{key} = {new:?}`");
                choice + ", and run `lapse setup`"
            };
            if old.table != new.table {
                let (old, new) = (&old.table, &new.table);
                let earlier = catalog.table(old).filter(|table| table.name == model[id].table.name);
                if earlier.is_some() && !declared.table_name(name).contains('.') {
                    let message =
                        format!("`{name}` was set up as the table {old}, and would now be {new}");
                    note(at.join("table"), message, Some(write("table", old, new)));
                    declared.table = Some(old.clone());
                }
                continue;
            }
            if old.key != new.key && !old.key.is_empty() && declared.key.is_none() {
                let (old, new) = (&old.key, &new.key);
                let message =
                    format!("`{name}` was set up with the key {old:?}, which would now be {new:?}");
                let is_possible = has_all(&model[id].table, old);
                note(at.join("key"), message, is_possible.then(|| write("key", old, new)));
                declared.key = is_possible.then(|| Columns(old.clone()));
            } else if let (Some(old), new) = (&old.ids, &new.ids)
                && Some(old) != new.as_ref()
            {
                let new = new.as_deref().unwrap_or("something else");
                let message =
                    format!("the ids of `{name}` were set up as {old}, and are now {new}");
                note(at.join("key"), message, None);
            }
            for (index, link) in declared.links.iter_mut().enumerate() {
                let old = old.links.get(&link_name(link)).filter(|_| link.references.is_none());
                let Some(old) = old else { continue };
                let new = &new.links[&link_name(link)];
                let parent = &model.parent_of(model[id].links[index]).table;
                let is_same_parent =
                    self.0.get(&link.to).is_some_and(|was| was.table == parent.label());
                if old != new && is_same_parent {
                    let message = format!(
                        "the link from `{name}` was set up to refer to {old:?} of `{}`, and would now refer to {new:?}",
                        link.to
                    );
                    let is_possible = has_all(parent, old);
                    let choice = is_possible.then(|| write("references", old, new));
                    note(at.join("links").join(index), message, choice);
                    link.references = is_possible.then(|| Columns(old.clone()));
                }
            }
        }
        (shifts, pinned)
    }
}

impl Model {
    /// Makes each shift a fault of its dataset, which stops the work that it could mislead.
    pub fn with_shifts(mut self, shifts: Vec<Shift>) -> Self {
        for Shift { dataset, problem, .. } in shifts {
            if let Some(id) = self.named(&dataset) {
                self.datasets[id.0].fault.get_or_insert(problem.clone());
                self.problems.push(problem);
            }
        }
        self
    }
}
