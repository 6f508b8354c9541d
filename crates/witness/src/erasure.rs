//! An erasure's plan, with what it takes to judge the outcome.

use lapse_planner::Plan;
use lapse_planner::catalog::Catalog;
use lapse_planner::model::Model;
use lapse_planner::rules::Holds;
use lapse_policy::Policy;
use lapse_rulebook::Rulebook;

use crate::search::Relation;

#[derive(Clone, Copy)]
pub struct Erasure<'a> {
    pub model: &'a Model,
    pub plan: &'a Plan<'a>,
    pub holds: &'a Holds<'a>,
    pub policy: &'a Policy,
    pub(crate) catalog: &'a Catalog,
    rulebook: &'a Rulebook,
}

impl<'a> Erasure<'a> {
    pub fn new(plan: &'a Plan, holds: &'a Holds, rulebook: &'a Rulebook) -> Self {
        Self {
            model: plan.model,
            plan,
            holds,
            policy: &rulebook.policy,
            catalog: &rulebook.catalog,
            rulebook,
        }
    }

    pub fn name(self, relation: &Relation) -> String {
        name_of(self.rulebook, relation)
    }
}

/// A dataset goes by its name, and any other table by its own.
pub fn name_of(rulebook: &Rulebook, relation: &Relation) -> String {
    let (oid, catalog, model) = (relation.oid(), &rulebook.catalog, rulebook.unchecked_model());
    let table = catalog.tables.iter().chain(&catalog.out_of_reach).find(|table| table.oid == oid);
    match model.stored_in(oid) {
        Some(id) => model[id].name.clone(),
        None => table.map_or(relation.name.clone(), |table| catalog.short_name(table)),
    }
}
