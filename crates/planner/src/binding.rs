//! Resolves the policy's names against the schema, and so makes the [`Model`].

mod binder;
mod inferred;
mod links;
mod members;
mod names;
mod ties;
mod when;

use lapse_events::SubjectKind;
use lapse_policy::{OnDelete, Policy, Problem};

use self::binder::Binder;
use crate::catalog::Catalog;
use crate::model::{Link, Model};
use crate::rules::find_chains;
pub use inferred::{Inferred, Shift};
pub(crate) use names::{column, out_of_reach};

/// The model, and the names that don't resolve.
pub(crate) fn resolve(policy: &Policy, catalog: &Catalog) -> (Model, Vec<Problem>) {
    let mut binder = Binder { policy, catalog, model: Model::default(), unresolved: Vec::new() };
    for (name, declared) in &policy.datasets {
        let dataset = binder.dataset(name, declared);
        binder.model.datasets.push(dataset);
    }
    binder.model.has_first = policy.has_first_participant();
    binder.links();
    note_movable_clocks(&mut binder.model);
    binder.model.object_urls = policy.object_urls.as_ref().map(|bases| {
        let mut bases = Vec::from_iter(bases.iter().map(|base| base.plain().to_owned()));
        bases.sort_by_key(|base| std::cmp::Reverse(base.len()));
        bases
    });
    find_chains(&mut binder.model, policy);
    let ties = SubjectKind::ALL.map(|kind| ties::problems(&binder.model, policy, kind));
    binder.model.problems.extend(ties.concat());
    binder.members();
    (binder.model, binder.unresolved)
}

fn note_movable_clocks(model: &mut Model) {
    let is_hooked = |link: &&Link| {
        let table = &model[link.child].table;
        match link.on_delete {
            _ if link.counter.is_some() && !model[link.parent].table.update_hooks.is_empty() => {
                true
            }
            OnDelete::Delete => !table.delete_hooks.is_empty(),
            other => other != OnDelete::Keep && !table.update_hooks.is_empty(),
        }
    };
    let parents = |id| {
        model.links_of(id).filter(|link| link.on_delete == OnDelete::Delete).map(|link| link.parent)
    };
    let is_above =
        model.spread(model.links.iter().filter(is_hooked).map(|link| link.parent), parents);
    for (dataset, is_above) in model.datasets.iter_mut().zip(is_above) {
        dataset.clock_may_move = is_above && dataset.delete_after.is_some();
    }
}
