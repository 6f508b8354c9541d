//! An erasure's plan, with what it takes to judge the outcome.

use lapse_events::SubjectKind;
use lapse_policy::Policy;

use crate::model::Model;
use crate::plan::Plan;
use crate::rules::{Holds, Shapes};
use crate::schema::Catalog;
use crate::sql::{ROW, Statement};
use crate::statements::is_listed;

#[derive(Clone, Copy)]
pub struct Script<'a> {
    pub(super) model: &'a Model,
    pub(super) plan: &'a Plan<'a>,
    pub(super) holds: &'a Holds<'a>,
    pub(super) policy: &'a Policy,
    pub(super) catalog: &'a Catalog,
}

impl<'a> Script<'a> {
    pub fn new(plan: &'a Plan, holds: &'a Holds, policy: &'a Policy, catalog: &'a Catalog) -> Self {
        Self { model: plan.model, plan, holds, policy, catalog }
    }

    /// The dataset of a table, or of a part of one.
    pub fn dataset(&self, table: u32) -> Option<&'a str> {
        self.model.stored_in(table).map(|id| self.model[id].name.as_str())
    }

    /// Set where the table's rows are the accounts or the workspaces.
    pub fn kind(&self, table: u32) -> Option<SubjectKind> {
        self.model[self.model.stored_in(table)?].kind
    }

    pub fn subjects(&self) -> Option<SubjectKind> {
        self.plan.subjects()
    }

    /// For the rows in `$batch`: selects each one's address, whether this transaction wrote it and, if it is the
    /// subject's by some link, why it is left, as a [`crate::Remnant`] would. `table` is as written in SQL.
    pub fn standing(&self, oid: u32, table: &str) -> Statement {
        let (model, deletion) = (self.model, &self.plan.deletion);
        let shapes = Shapes::Known([(deletion.top, None)].into());
        let reason = model.stored_in(oid).zip(self.subjects()).map(|(id, kind)| {
            format!(
                "CASE WHEN {} THEN {} END",
                model.in_scope(id, kind, (&shapes, self.holds)).test(ROW),
                model.why_left(id, deletion, self.holds)
            )
        });
        Statement(format!(
            "SELECT {}, age({ROW}.xmin) <= 0, {} FROM {table} {ROW}\nWHERE {}",
            ROW.address(),
            reason.as_deref().unwrap_or("NULL::text"),
            is_listed(ROW)
        ))
    }
}
