//! Warnings about what a policy would leave behind, harm or do slowly.

mod fates;
mod indexes;
mod leftovers;
mod records;

use lapse_planner::catalog::Catalog;
use lapse_planner::model::{DatasetId, Link, Model};
use lapse_policy::{Concern, KeyPath, Policy, Problem};

use self::fates::Fates;

/// `catalog` must have been read in full.
pub fn advice(model: &Model, policy: &Policy, catalog: &Catalog) -> Vec<Problem> {
    let fates = Fates::of(model, policy);
    let is_deleted = &fates.is_deleted;
    let mut advice = leftovers::unlinked(model, policy, catalog);
    for id in model.ids().filter(|id| model[*id].any_fault().is_none()) {
        let (dataset, at) = (&model[id], KeyPath::dataset(&model[id].name));
        for (index, link) in model.declared_links(id) {
            let (at, link) = (at.join("links").join(index), &model[link]);
            if is_deleted[link.parent.0] {
                advice.extend(indexes::for_link(dataset, at.clone(), link));
            }
            advice.extend(indexes::for_address(&model[link.parent], at.clone(), link));
            advice.extend(colliding_ghost(model, link, at.clone()));
            advice.extend(records::cascade(model, link, at, catalog).filter(|_| !policy.guard));
        }
        advice.extend(indexes::for_dataset(model, dataset));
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
    let is_changed = |id: &DatasetId| is_deleted[id.0] || !model[*id].rewrite.is_empty();
    for (view, tables) in &catalog.materialized_views {
        let mut changed = model.ids().filter(is_changed).map(|id| &model[id]);
        let Some(source) = changed.find(|own| tables.contains(&own.table.oid)) else { continue };
        let name = &source.name;
        let message = format!("the materialized view {view} may keep copies of rows of `{name}`");
        let problem = Problem::warning(KeyPath::dataset(name), message).about(Concern::View, view);
        advice.push(problem.fix(format!("run REFRESH MATERIALIZED VIEW {view} after each job")));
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
    let problem = Problem::warning(at.join("ghost"), message).fix(fix);
    collides.then(|| problem.about(Concern::Ghost, model.place_of(link)))
}
