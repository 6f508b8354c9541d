//! Warnings about the schema. Workers don't need them, so they are no part of binding.

use std::collections::BTreeSet;

use lapse_events::SubjectKind;
use lapse_policy::{KeyPath, OnDelete, Policy, Problem};

use crate::catalog::Catalog;
use crate::guesses::Personal;
use crate::link::{Link, Pair};
use crate::model::{Dataset, DatasetId, Model};
use crate::quirks::Quirk;
use crate::sql::{Row, ident};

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
            for (place, _) in self
                .reach(top, self[top].kind)
                .into_iter()
                .enumerate()
                .filter(|(_, reached)| *reached)
            {
                is_deleted[place] = true;
                is_erased[place] |= self[top].kind.is_some();
            }
        }
        let (may_stay, mut advice) = (self.may_stay(), Vec::new());
        for id in self.ids().filter(|id| self[*id].fault.is_none() && self[*id].own_fault.is_none())
        {
            let (dataset, at) = (&self[id], KeyPath::dataset(&self[id].name));
            for (index, link) in dataset.links.iter().map(|link| &self[*link]).enumerate() {
                let at = at.join("links").join(index);
                if is_deleted[link.parent.0] {
                    advice.extend(missing_index(
                        dataset,
                        at.clone(),
                        &index_keys(link),
                        "this link",
                    ));
                }
                advice.extend(cascade(self, link, at, catalog).filter(|_| !policy.guard));
            }
            let expires = dataset.delete_after.is_some() || dataset.anonymize_after.is_some();
            for name in dataset.clock.columns().filter(|_| expires) {
                advice.extend(missing_index(
                    dataset,
                    at.join("clock"),
                    &[plain(name)],
                    "the clock",
                ));
            }
            for column in dataset.files.iter().filter(|column| !column.is_text_array()) {
                advice.extend(missing_index(
                    dataset,
                    at.join("files"),
                    &[plain(&column.name)],
                    "the object keys",
                ));
            }
            let is_whole = dataset.immutable || dataset.floor.is_some();
            if is_erased[id.0] && may_stay[id.0] && !is_whole {
                advice.extend(kept_by_shell(self, dataset));
            }
            advice.extend(dataset.table.delete_hooks.iter().filter(|_| is_deleted[id.0]).map(
                |hook| {
                    Problem::warning(
                    at.clone(),
                    format!("the {hook} on {} runs when Lapse deletes", dataset.table.label()),
                )
                .fix("make sure that it neither cancels the deletion nor copies the row elsewhere")
                },
            ));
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

/// How to write a part of an index, and the words by which to know one that exists.
type IndexKey = (String, Vec<String>);

fn plain(column: &str) -> IndexKey {
    (ident(column), vec![column.to_owned()])
}

fn index_keys(link: &Link) -> Vec<IndexKey> {
    let key = |pair: &Pair| {
        let (name, compared) =
            (&pair.child.name, link.compared(pair, Row::Named("\0")).replace("\0.", ""));
        if compared == ident(name) {
            return plain(name);
        }
        let last = pair.path.iter().filter_map(|path| path.0.rsplit('.').next());
        let words = [name.as_str(), "("]
            .into_iter()
            .chain(last)
            .chain(compared.starts_with("lower").then_some("lower"));
        (format!("({compared})"), words.map(str::to_owned).collect())
    };
    link.pairs
        .iter()
        .map(key)
        .chain(link.when.iter().map(|rule| plain(&rule.column.name)))
        .collect()
}

fn with_virtual_column_spelt_out(dataset: &Dataset, (mut sql, mut words): IndexKey) -> IndexKey {
    for quirk in &dataset.quirks {
        if let Quirk::Virtual(column, expression) = quirk
            && *column == words[0]
        {
            sql = sql.replacen(&ident(column), &format!("({expression})"), 1);
            words[0] = expression.clone();
        }
    }
    (sql, words)
}

/// An index that starts with any one of the keys will do.
fn missing_index(
    dataset: &Dataset,
    at: KeyPath,
    keys: &[IndexKey],
    purpose: &str,
) -> Option<Problem> {
    let keys: Vec<_> =
        keys.iter().map(|key| with_virtual_column_spelt_out(dataset, key.clone())).collect();
    let serves = |index: &String| {
        keys.iter().any(|(_, words)| match &words[..] {
            [whole] => index.trim_matches(['(', ')']) == whole.trim_matches(['(', ')']),
            words => words.iter().all(|word| index.contains(word)),
        })
    };
    let columns = keys.iter().map(|(sql, _)| sql.as_str()).collect::<Vec<_>>().join(", ");
    // CONCURRENTLY works on a partition, but not on its parent.
    let lacking = dataset.table.stores.iter().filter(|store| !store.indexes.iter().any(serves));
    let statements: Vec<_> = lacking
        .map(|store| format!("CREATE INDEX CONCURRENTLY ON {} ({columns});", store.name))
        .collect();
    let message = format!(
        "{} has no index for {purpose}, so Lapse would read all of it each time",
        dataset.table.label()
    );
    (!statements.is_empty()).then(|| Problem::warning(at, message).fix(statements.join(" ")))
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
    let handled: BTreeSet<_> = dataset
        .rewrite
        .iter()
        .map(|rule| &rule.column)
        .chain(linked)
        .map(|column| &column.name)
        .collect();
    let is_person = dataset.kind == Some(SubjectKind::Account);
    let columns = dataset
        .table
        .columns
        .iter()
        .filter(|column| !column.generated && !handled.contains(&column.name));
    let names: Vec<_> = columns
        .filter(|column| Personal::of(column, is_person).is_some())
        .map(|column| format!("`{}`", column.name))
        .collect();
    let message = format!(
        "a shell of `{}` would keep what looks personal: {}",
        dataset.name,
        names.join(", ")
    );
    (!names.is_empty()).then(|| {
        Problem::warning(KeyPath::dataset(&dataset.name).join("anonymize"), message)
            .fix("add each to `anonymize`")
    })
}
