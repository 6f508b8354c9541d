//! An erasure's plan, with what it takes to judge the outcome.

use lapse_events::SubjectKind;
use lapse_planner::Plan;
use lapse_planner::catalog::Catalog;
use lapse_planner::model::Model;
use lapse_planner::rules::Holds;
use lapse_planner::sql::{ROW, Statement};
use lapse_planner::statements::is_listed;
use lapse_policy::Policy;

use crate::remnants::queries::Remains;
use crate::search::Relation;

#[derive(Clone, Copy)]
pub struct RehearsalPlan<'a> {
    pub(super) model: &'a Model,
    pub(super) plan: &'a Plan<'a>,
    pub(super) holds: &'a Holds<'a>,
    pub(super) policy: &'a Policy,
    pub(super) catalog: &'a Catalog,
}

impl<'a> RehearsalPlan<'a> {
    pub fn new(plan: &'a Plan, holds: &'a Holds, policy: &'a Policy, catalog: &'a Catalog) -> Self {
        Self { model: plan.model, plan, holds, policy, catalog }
    }

    /// Set where the relation's rows are the accounts or the workspaces.
    pub(super) fn kind(&self, relation: &Relation) -> Option<SubjectKind> {
        self.model[self.model.stored_in(relation.oid())?].kind
    }

    /// A dataset goes by its name, and any other table by its own.
    pub(super) fn name(self, relation: &'a Relation) -> &'a str {
        self.model.stored_in(relation.oid()).map_or(&relation.name, |id| &self.model[id].name)
    }

    /// For the rows in `$batch`: selects each one's address, whether this transaction wrote it and, if it is the
    /// subject's by some link, why it is left, as a receipt would.
    pub(super) fn status(&self, relation: &Relation) -> Statement {
        let (oid, table) = (relation.oid(), &relation.sql);
        let reason = self.model.stored_in(oid).zip(self.plan.subjects()).map(|(id, kind)| {
            let remains = Remains::new(kind, &self.plan.deletion, self.holds);
            format!("CASE WHEN {} THEN {} END", remains.in_scope(id).test(ROW), remains.reason(id))
        });
        Statement::new(format!(
            "SELECT {}, age({ROW}.xmin) <= 0, {} FROM {table} {ROW}\nWHERE {}",
            ROW.address(),
            reason.as_deref().unwrap_or("NULL::text"),
            is_listed(ROW)
        ))
    }
}
