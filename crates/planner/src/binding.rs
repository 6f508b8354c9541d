//! Resolves the policy's names against the schema, and so makes the [`Model`].

mod binder;
mod inferred;
mod links;
mod members;
mod names;
mod ties;

use lapse_events::SubjectKind;
use lapse_policy::{Policy, Problem};

use self::binder::Binder;
use crate::catalog::Catalog;
use crate::model::Model;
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
    binder.links();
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
