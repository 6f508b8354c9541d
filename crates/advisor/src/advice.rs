//! Warnings about what a policy would leave behind, harm or do slowly.

mod fates;
mod indexes;
mod leftovers;
mod records;

use lapse_planner::catalog::Catalog;
use lapse_planner::model::{DatasetId, Link, Model};
use lapse_planner::sql::ident;
use lapse_policy::{Concern, KeyPath, Policy, Problem};

use self::fates::Fates;
use self::indexes::{missing_index, plain, unindexed_link};

/// `catalog` must have been read in full.
pub fn advice(model: &Model, policy: &Policy, catalog: &Catalog) -> Vec<Problem> {
    let fates = Fates::of(model, policy);
    let (is_deleted, mut advice) = (&fates.is_deleted, leftovers::unlinked(model, policy, catalog));
    for id in model.ids().filter(|id| model[*id].any_fault().is_none()) {
        let (dataset, at) = (&model[id], KeyPath::dataset(&model[id].name));
        let unindexed = |at, keys: &[_], purpose| missing_index(dataset, at, keys, purpose);
        for (index, link) in model.declared_links(id) {
            let (at, link) = (at.join("links").join(index), &model[link]);
            if is_deleted[link.parent.0] {
                advice.extend(unindexed_link(dataset, at.clone(), link));
            }
            if let [pair] = &link.pairs[..]
                && link.ignore_case
            {
                let name = &pair.parent.name;
                let key = (format!("(lower({}))", ident(name)), vec!["lower".into(), name.clone()]);
                let purpose = "finding who else has an address";
                advice.extend(missing_index(&model[link.parent], at.clone(), &[key], purpose));
            }
            advice.extend(colliding_ghost(model, link, at.clone()));
            advice.extend(records::cascade(model, link, at, catalog).filter(|_| !policy.guard));
        }
        let expires = dataset.delete_after.is_some() || dataset.anonymize_after.is_some();
        for name in dataset.clock.columns().filter(|_| expires) {
            advice.extend(unindexed(at.join("clock"), &[plain(name)], "the clock"));
        }
        for column in dataset.files.iter().filter(|column| column.element().is_none()) {
            let key = match model.may_have_urls(column) {
                true => (
                    format!("({})", model.key_in(column, &ident(&column.name))),
                    vec![column.name.clone(), "object_key(".to_owned()],
                ),
                false => plain(&column.name),
            };
            advice.extend(unindexed(at.join("files"), &[key], "the object keys"));
        }
        for folder in &dataset.folders {
            let keys = Vec::from_iter(folder.columns.iter().map(|(column, _)| plain(&column.name)));
            advice.extend(unindexed(at.join("folders"), &keys, "the folders"));
        }
        advice.extend(leftovers::problems(model, id, &fates));
        advice.extend(records::lost_lines(model, id));
        for hook in dataset.table.delete_hooks.iter().filter(|_| is_deleted[id.0]) {
            let hook = format!("the {hook} on {}", dataset.table.label());
            let problem = Problem::warning(at.clone(), format!("{hook} runs when Lapse deletes"));
            let fix = "see with `lapse rehearse` that the deletion is not cancelled, nor the row copied elsewhere";
            let problem = problem.one_of("these run when Lapse deletes", hook);
            advice.push(problem.about(Concern::Hook, &dataset.name).fix(fix));
        }
    }
    for (view, tables) in &catalog.materialized_views {
        let is_changed = |id: &DatasetId| is_deleted[id.0] || !model[*id].rewrite.is_empty();
        let source =
            model.ids().filter(is_changed).find(|id| tables.contains(&model[*id].table.oid));
        advice.extend(source.map(|id| {
            let message = format!(
                "the materialized view {view} may keep copies of rows of `{}`",
                model[id].name
            );
            Problem::warning(KeyPath::dataset(&model[id].name), message)
                .about(Concern::View, view)
                .fix(format!("run REFRESH MATERIALIZED VIEW {view} after each job"))
        }));
    }
    advice
}

/// Everyone who is erased gets the same ghost, which a unique index may refuse.
fn colliding_ghost(model: &Model, link: &Link, at: KeyPath) -> Option<Problem> {
    let (child, column) = (&model[link.child], &link.pairs.first()?.child.name);
    let mut indexes = child.table.unique_indexes();
    let collides = link.ghost.is_some()
        && link.is_ever_cleared()
        && indexes.any(|(index, _)| child.may_collide(index, column));
    let message = format!(
        "`{column}` is in a unique index, so the rows of two people could collide on the ghost"
    );
    let fix = "delete these rows instead, or leave the ghost out of the index with a WHERE";
    collides.then(|| {
        Problem::warning(at.join("ghost"), message)
            .about(Concern::Ghost, model.place_of(link))
            .fix(fix)
    })
}
