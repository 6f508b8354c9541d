//! Warnings about the schema. Workers don't need them, so they are no part of binding.

use std::collections::BTreeSet;

use lapse_events::SubjectKind;
use lapse_policy::{KeyPath, OnDelete, Policy, Problem};

use super::indexes::{index_keys, missing_index, plain};
use crate::model::{Dataset, DatasetId, Link, Model};
use crate::schema::guesses::Personal;
use crate::schema::{Catalog, Column};
use crate::sql::ident;

impl Model {
    /// `catalog` must have been read in full.
    pub fn advice(&self, policy: &Policy, catalog: &Catalog) -> Vec<Problem> {
        let expiring = self.ids().filter(|id| {
            let declared = &policy.datasets[&self[*id].name];
            declared.delete_after.is_some() || !declared.deletable_by.is_empty()
        });
        let mut is_deleted = vec![false; self.datasets.len()];
        let mut is_erased = is_deleted.clone();
        for top in expiring.chain(SubjectKind::ALL.into_iter().filter_map(|kind| self.root(kind))) {
            for (place, is_reached) in self.reach(top, self[top].kind).into_iter().enumerate() {
                is_deleted[place] |= is_reached;
                is_erased[place] |= is_reached && self[top].kind.is_some();
            }
        }
        let (may_stay, mut advice) = (self.may_stay(), Vec::new());
        for id in self.ids().filter(|id| self[*id].fault.is_none() && self[*id].own_fault.is_none())
        {
            let (dataset, at) = (&self[id], KeyPath::dataset(&self[id].name));
            let unindexed = |at, keys: &[_], purpose| missing_index(dataset, at, keys, purpose);
            for (index, link) in self.links_of(id).enumerate() {
                let at = at.join("links").join(index);
                if is_deleted[link.parent.0] {
                    advice.extend(unindexed(at.clone(), &index_keys(link), "this link"));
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
                advice.extend(cascade(self, link, at, catalog).filter(|_| !policy.guard));
            }
            let expires = dataset.delete_after.is_some() || dataset.anonymize_after.is_some();
            for name in dataset.clock.columns().filter(|_| expires) {
                advice.extend(unindexed(at.join("clock"), &[plain(name)], "the clock"));
            }
            for column in dataset.files.iter().filter(|column| !column.is_text_array()) {
                let keys = [plain(&column.name)];
                advice.extend(unindexed(at.join("files"), &keys, "the object keys"));
            }
            let is_whole = dataset.immutable || dataset.floor.is_some();
            if is_erased[id.0] && may_stay[id.0] && !is_whole {
                advice.extend(kept_by_shell(self, dataset));
            }
            for hook in dataset.table.delete_hooks.iter().filter(|_| is_deleted[id.0]) {
                let message =
                    format!("the {hook} on {} runs when Lapse deletes", dataset.table.label());
                let fix =
                    "make sure that it neither cancels the deletion nor copies the row elsewhere";
                advice.push(Problem::warning(at.clone(), message).fix(fix));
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
                    .fix(format!("run REFRESH MATERIALIZED VIEW {view} after each job"))
            }));
        }
        advice
    }
}

/// Lapse never sets such a cascade off, since it deletes no row that still has a child.
fn cascade(model: &Model, link: &Link, at: KeyPath, catalog: &Catalog) -> Option<Problem> {
    let (child, parent) = (&model[link.child], &model[link.parent]);
    let is_kept = child.immutable
        || child.floor.is_some()
        || (link.on_delete == OnDelete::Keep && parent.kind.is_some());
    let mut keys = catalog.foreign_keys.iter().filter(|key| is_kept && key.cascades);
    let key = keys.find(|key| {
        (key.child, key.parent) == (child.table.oid, parent.table.oid)
            && key.pairs.iter().any(|(own, _)| *own == link.pairs[0].child.name)
    })?;
    let message = format!(
        "the foreign key {} cascades into kept rows, if the application deletes from `{}`",
        key.name, parent.name
    );
    Some(Problem::warning(at, message).fix("make it ON DELETE RESTRICT, or set `guard = true`"))
}

fn kept_by_shell(model: &Model, dataset: &Dataset) -> Option<Problem> {
    let linked = dataset.links.iter().flat_map(|link| &model[*link].pairs).map(|pair| &pair.child);
    let rewritten = dataset.rewrite.iter().map(|rule| &rule.column);
    let handled: BTreeSet<_> = rewritten.chain(linked).map(|column| &column.name).collect();
    let is_person = dataset.kind == Some(SubjectKind::Account);
    let is_kept = |column: &&Column| {
        !column.generated
            && !handled.contains(&column.name)
            && Personal::of(column, is_person).is_some()
    };
    let kept = dataset.table.columns.iter().filter(is_kept);
    let names: Vec<_> = kept.map(|column| format!("`{}`", column.name)).collect();
    let (name, listed) = (&dataset.name, names.join(", "));
    let message = format!("a shell of `{name}` would keep what looks personal: {listed}");
    (!names.is_empty()).then(|| {
        Problem::warning(KeyPath::dataset(&dataset.name).join("anonymize"), message)
            .fix("add each to `anonymize`")
    })
}
