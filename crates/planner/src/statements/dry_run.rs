//! The queries of a dry run. A step's own SQL finds a row only once its children have gone, so these
//! follow the plan's links downward instead, with the same conditions.

use lapse_events::SubjectKind;
use lapse_policy::OnDelete;

use super::{Parents, ROW, prefixed};
use crate::assignment::all_in_place;
use crate::key::IDS;
use crate::model::{DatasetId, LinkId};
use crate::plan::{Action, Plan, Rows};
use crate::rules::{Cause, Holds, is_kept_alive};
use crate::sql::{Cond, Row};

/// What a link does to a child whose parent goes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Relation {
    Follows,
    Loses(Action),
    Stays,
}

/// One link into a dataset.
pub struct Branch {
    pub dataset: String,
    pub relation: Relation,
    /// For the parents in `$4` and `$5`, selects each child's address and its parent's, and whether
    /// the child is past its floor, may go in all else, is held, and has gone in an earlier task.
    pub sql: String,
    /// If set, `sql` can't tell whether a child may go, and this selects those in `$4` and `$5` that may.
    pub doubt_sql: Option<String>,
}

impl Plan<'_> {
    pub fn top(&self) -> &str {
        &self.model[self.doom.top].name
    }

    /// Selects the addresses of the rows at the top that go, and whether each is held.
    pub fn top_sql(&self, holds: &Holds) -> String {
        let top = self.doom.top;
        let goes = match self.doom.cause {
            Cause::Expiry => super::is_among("TABLE lapse_going"),
            _ => Cond::any(self.model[top].id_value(ROW).map(|id| id.is_among(IDS))),
        };
        let (table, held) = (self.model[top].table.sql(), holds.cover(top, ROW).is_true());
        prefixed(
            &self.going(holds, Parents::All),
            &format!("SELECT {}, {held} FROM {table} {ROW} WHERE {goes}", ROW.address()),
        )
    }

    /// Counts the rows at the top that are due and stay: those protected, and those with a child that
    /// is not due.
    pub fn spared_sql(&self, holds: &Holds) -> String {
        let (top, periods) = (self.doom.top, &holds.periods);
        let (is_due, has_young_child) = match self.doom.cause {
            Cause::Expiry => (periods.is_due(top, ROW), is_kept_alive(periods, top, ROW)),
            _ => (
                periods
                    .is_due_for_anonymizing(top, ROW)
                    .and(self.model[top].is_anonymized(ROW).not()),
                Cond::FALSE,
            ),
        };
        format!(
            "SELECT count(*) FILTER (WHERE held), count(*) FILTER (WHERE NOT held AND alive)\n\
             FROM (SELECT {}, {} FROM {} {ROW} WHERE {is_due}) due (held, alive)",
            holds.cover_or_pin(top, ROW).is_true(),
            has_young_child.is_true(),
            self.model[top].table.sql()
        )
    }

    /// `purged` are the childless datasets whose due rows an earlier task of the job has taken.
    pub fn branches(&self, parent: &str, holds: &Holds, purged: &[String]) -> Vec<Branch> {
        let (model, above) = (self.model, Row::Named("parent"));
        let Some(id) = model.named(parent) else { return Vec::new() };
        let branch = |&link_id: &LinkId| {
            let link = &model[link_id];
            let (child, periods) = (link.child, &holds.periods);
            let (relation, protected) = match link.on_delete {
                OnDelete::Delete if self.doom.passes_down(link_id) => {
                    (Relation::Follows, holds.cover(child, ROW))
                }
                OnDelete::Anonymize => {
                    (Relation::Loses(Action::Anonymize), holds.cover_or_pin(child, ROW))
                }
                OnDelete::Detach => {
                    (Relation::Loses(Action::Detach), holds.cover_or_pin(child, ROW))
                }
                _ => (Relation::Stays, Cond::FALSE),
            };
            // A row whose own chain leads to a parent that goes is in that parent's workspace.
            let is_own_way = model[child].owner_links(SubjectKind::Workspace) == [link_id];
            let follows = match relation {
                Relation::Follows => self.doom.follows(child, periods, ROW),
                _ => Cond::FALSE,
            };
            let yields = periods.yields(child, ROW);
            let is_in_doubt =
                relation == Relation::Follows && follows != yields && follows != Cond::TRUE;
            let (follows, doubt_sql) = match self.doom.cause {
                Cause::Erasure(_) | Cause::Sweep(_) if is_in_doubt && is_own_way => {
                    (yields.clone(), None)
                }
                _ if is_in_doubt => (
                    Cond::FALSE,
                    Some(self.select(child, Cond::Sql(at_addresses(ROW)).and(follows))),
                ),
                _ => (follows, None),
            };
            let is_gone = purged
                .contains(&model[child].name)
                .then(|| periods.is_due(child, ROW).and(holds.cover(child, ROW).not()));
            let tests = [yields, follows, protected, Cond::any(is_gone)].map(|test| test.is_true());
            let (own, other) = (model[child].table.sql(), model[id].table.sql());
            // The subject's own row may have gone already.
            let rows = match link
                .parent_id(ROW)
                .filter(|_| self.doom.holds_subject_id(link_id) && !self.is_below_itself(id))
            {
                Some(subject) => format!(
                    "{own} {ROW} LEFT JOIN {other} {above} ON {}\nWHERE {}",
                    link.joins(ROW, above),
                    subject.is_among(IDS)
                ),
                None => format!(
                    "{other} {above} JOIN {own} {ROW} ON {}\nWHERE {}",
                    link.joins(ROW, above),
                    at_addresses(above)
                ),
            };
            let sql = format!(
                "SELECT {}, {}, {}\nFROM {rows}",
                ROW.address(),
                above.address(),
                tests.join(", ")
            );
            Branch { dataset: model[child].name.clone(), relation, sql, doubt_sql }
        };
        model[id].children.iter().map(branch).collect()
    }

    fn is_below_itself(&self, id: DatasetId) -> bool {
        self.model[id]
            .links
            .iter()
            .any(|link| self.doom.passes_down(*link) && self.doom.reaches(self.model[*link].parent))
    }

    /// For the rows in `$4` and `$5`, which a child keeps: counts those that a hold pins, and those
    /// that would be anonymized.
    pub fn shells_sql(&self, dataset: &str, holds: &Holds) -> Option<String> {
        let id = self.model.named(dataset)?;
        let step = self.steps().iter().find(|step| step.dataset == id && step.rows == Rows::Shells);
        let is_pending = Cond::any(step.map(|step| all_in_place(&step.assignments, ROW).not()));
        Some(format!(
            "SELECT count(*) FILTER (WHERE held), count(*) FILTER (WHERE NOT held AND pending)\n\
             FROM (SELECT {}, {} FROM {} {ROW} WHERE {}) shell (held, pending)",
            holds.cover_or_pin(id, ROW).is_true(),
            is_pending.is_true(),
            self.model[id].table.sql(),
            at_addresses(ROW)
        ))
    }
}

fn at_addresses(row: Row) -> String {
    format!("{row}.ctid = ANY($4) AND ({}) IN (SELECT * FROM unnest($5, $4))", row.address())
}
