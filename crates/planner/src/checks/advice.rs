//! Warnings about the schema. Workers don't need them, so they are no part of binding.

use lapse_policy::{Concern, KeyPath, Policy, Problem};

use super::fates::Fates;
use super::indexes::{missing_index, plain, unindexed_link};
use super::{leftovers, links, records};
use crate::model::{DatasetId, Model};
use crate::schema::Catalog;
use crate::sql::ident;

impl Model {
    /// `catalog` must have been read in full.
    pub fn advice(&self, policy: &Policy, catalog: &Catalog) -> Vec<Problem> {
        let fates = Fates::of(self, policy);
        let (is_deleted, mut advice) =
            (&fates.is_deleted, leftovers::unlinked_ids(self, policy, catalog));
        for id in self.ids().filter(|id| self[*id].fault.is_none() && self[*id].own_fault.is_none())
        {
            let (dataset, at) = (&self[id], KeyPath::dataset(&self[id].name));
            let unindexed = |at, keys: &[_], purpose| missing_index(dataset, at, keys, purpose);
            for (index, link) in self.declared_links(id) {
                let (at, link) = (at.join("links").join(index), &self[link]);
                if is_deleted[link.parent.0] {
                    advice.extend(unindexed_link(dataset, at.clone(), link));
                }
                if let [pair] = &link.pairs[..]
                    && link.ignore_case
                {
                    let key = (
                        format!("(lower({}))", ident(&pair.parent.name)),
                        ["lower", &pair.parent.name].map(str::to_owned).into(),
                    );
                    advice.extend(missing_index(
                        &self[link.parent],
                        at.clone(),
                        &[key],
                        "finding who else has an address",
                    ));
                }
                advice.extend(links::colliding_ghost(self, link, at.clone()));
                advice.extend(records::cascade(self, link, at, catalog).filter(|_| !policy.guard));
            }
            let expires = dataset.delete_after.is_some() || dataset.anonymize_after.is_some();
            for name in dataset.clock.columns().filter(|_| expires) {
                advice.extend(unindexed(at.join("clock"), &[plain(name)], "the clock"));
            }
            for column in dataset.files.iter().filter(|column| column.element().is_none()) {
                let key = match self.may_have_urls(column) {
                    true => (
                        format!("({})", self.key_in(column, &ident(&column.name))),
                        vec![column.name.clone(), "object_key(".to_owned()],
                    ),
                    false => plain(&column.name),
                };
                advice.extend(unindexed(at.join("files"), &[key], "the object keys"));
            }
            for folder in &dataset.folders {
                let keys =
                    Vec::from_iter(folder.columns.iter().map(|(column, _)| plain(&column.name)));
                advice.extend(unindexed(at.join("folders"), &keys, "the folders"));
            }
            advice.extend(leftovers::problems(self, id, &fates));
            advice.extend(records::lost_lines(self, id));
            for hook in dataset.table.delete_hooks.iter().filter(|_| is_deleted[id.0]) {
                let hook = format!("the {hook} on {}", dataset.table.label());
                let problem =
                    Problem::warning(at.clone(), format!("{hook} runs when Lapse deletes"));
                let fix = "see with `lapse rehearse` that the deletion is not cancelled, nor the row copied elsewhere";
                advice.push(
                    problem
                        .one_of("these run when Lapse deletes", hook)
                        .about(Concern::Hook, &dataset.name)
                        .fix(fix),
                );
            }
        }
        for (view, tables) in &catalog.materialized_views {
            let is_changed = |id: &DatasetId| is_deleted[id.0] || !self[*id].rewrite.is_empty();
            let source =
                self.ids().filter(is_changed).find(|id| tables.contains(&self[*id].table.oid));
            advice.extend(source.map(|id| {
                let message = format!(
                    "the materialized view {view} may keep copies of rows of `{}`",
                    self[id].name
                );
                Problem::warning(KeyPath::dataset(&self[id].name), message)
                    .about(Concern::View, view)
                    .fix(format!("run REFRESH MATERIALIZED VIEW {view} after each job"))
            }));
        }
        advice
    }
}
