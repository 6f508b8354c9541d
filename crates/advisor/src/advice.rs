//! Warnings about what a policy would leave behind, harm or do slowly.

mod fates;
mod indexes;
pub(crate) mod leftovers;
mod records;

use lapse_planner::Action;
use lapse_planner::catalog::Catalog;
use lapse_planner::model::{DatasetId, Link, Model};
use lapse_planner::statements::hooks;
use lapse_policy::quoting::quoted;
use lapse_policy::{Concern, KeyPath, OnDelete, Policy, Problem};

use self::fates::Fates;
use crate::guesses::is_history;

/// There is advice on indexes only if `catalog` has been read in full.
pub fn advice(model: &Model, policy: &Policy, catalog: &Catalog) -> Vec<Problem> {
    let fates = Fates::of(model, policy);
    let is_deleted = &fates.is_deleted;
    let mut advice = leftovers::unlinked(model, policy, catalog);
    advice.extend(leftovers::unsearchable(policy, catalog));
    advice.extend(catalog.open_publications.iter().map(|name| published_ledger(name)));
    for id in model.ids().filter(|id| model[*id].any_fault().is_none()) {
        let (dataset, at) = (&model[id], KeyPath::dataset(&model[id].name));
        for (index, link) in model.declared_links(id) {
            let (at, link) = (at.join("links").join(index), &model[link]);
            if is_deleted[link.parent.0] {
                advice.extend(indexes::for_link(dataset, at.clone(), link));
            }
            advice.extend(indexes::for_address(&model[link.parent], at.clone(), link));
            advice.extend(colliding_ghost(model, link, at.clone()));
            advice.extend(
                records::cascade(model, link, at, catalog).filter(|_| !policy.has_strict_guard()),
            );
        }
        advice.extend(indexes::for_dataset(model, dataset));
        advice.extend(leftovers::problems(model, id, &fates));
        advice.extend(records::lost_lines(model, id));
        advice.extend(undeclared_flag(model, id, policy));
        advice.extend(earlier_copies(model, id, &fates));
        advice.extend(unwatched_hooks(model, id, is_deleted[id.0]).filter(|_| !policy.has_guard()));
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

fn published_ledger(publication: &str) -> Problem {
    let message = format!(
        "the publication {publication} would carry Lapse's ledger too, and a PostgreSQL subscriber stops at a table that it lacks"
    );
    let fix = "publish the application's tables or schemas by name. If only a tool like Debezium reads it, have that \
               leave out the schema `lapse`, and accept this";
    Problem::warning(KeyPath::default(), message)
        .about(Concern::Other, format!("publication {publication}"))
        .fix(fix)
}

/// Lapse heeds such a flag by its name, but doesn't set it.
fn undeclared_flag(model: &Model, id: DatasetId, policy: &Policy) -> Option<Problem> {
    let dataset = &model[id];
    let flag = &dataset.table.legal_hold_flag()?.name;
    let message = format!("`{flag}` looks like a legal hold, and is not the `hold_flag`");
    let fix =
        format!("write `hold_flag = {}`; or clear it in every row, and accept this", quoted(flag));
    let problem = Problem::warning(KeyPath::dataset(&dataset.name), message).fix(fix);
    (policy.datasets[&dataset.name].hold_flag.is_none() && !dataset.is_credential)
        .then(|| problem.about(Concern::HoldFlag, format!("{}.{flag}", dataset.name)))
}

/// Lapse deals with the history that its own update causes. That of earlier updates can't be told from live rows.
fn earlier_copies(model: &Model, id: DatasetId, fates: &Fates) -> Option<Problem> {
    let dataset = &model[id];
    let (hook, _) = dataset.table.update_hooks.first()?;
    let anonymizes =
        |link: &Link| link.on_delete == OnDelete::Anonymize && fates.is_erased[link.parent.0];
    let past = model
        .links_into(id)
        .map(|link| &model[link.child])
        .find(|child| is_history(&child.table))?;
    let message = format!(
        "the {hook} on {} may have copied into `{}` what an `anonymize` link later removes",
        dataset.table.label(),
        past.name
    );
    let problem = Problem::warning(KeyPath::dataset(&dataset.name), message)
        .about(Concern::Hook, &dataset.name);
    let fix = "link those rows to the account too, or let them expire and accept this";
    model.links_of(id).any(anonymizes).then(|| problem.fix(fix))
}

/// Without the guard, nothing sees which rows a trigger or a rule reaches.
fn unwatched_hooks(model: &Model, id: DatasetId, is_deleted: bool) -> Option<Problem> {
    let dataset = &model[id];
    let is_updated = !dataset.rewrite.is_empty()
        || dataset.hold_flag.is_some()
        || !dataset.clear.is_empty()
        || model.links_of(id).any(Link::is_ever_cleared)
        || model.links_into(id).any(|link| link.counter.is_some())
        || model.members.as_ref().is_some_and(|members| members.dataset == id);
    let on_delete = hooks(dataset, Action::Delete).into_iter().filter(|_| is_deleted);
    let hook = on_delete
        .chain(hooks(dataset, Action::Anonymize).into_iter().filter(|_| is_updated))
        .next()?;
    let hook = format!("the {hook} on {}", dataset.table.label());
    let cause = "could reach held rows when Lapse writes, and with no guard nothing would notice";
    let problem = Problem::warning(KeyPath::dataset(&dataset.name), format!("{hook} {cause}"));
    let problem = problem.one_of(format!("these {cause}"), hook);
    Some(problem.about(Concern::Guard, &dataset.name).fix("remove `guard = false`"))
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
