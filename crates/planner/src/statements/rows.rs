//! Which rows a step is about, and which of those nothing protects.

use super::addresses::{any_of, in_batch, is_among, select};
use super::flags::has_own_flag;
use crate::model::{Dataset, Link, LinkId, Model, Value, all_in_place};
use crate::plan::{Action, Plan, Rows, Step};
use crate::rules::{Cascade, Cause, Holds, Walk, kept_alive};
use crate::sql::{Cond, Parents, ROW, Statement, indented};

/// A step under the holds of one moment.
#[derive(Clone, Copy)]
pub struct StepRows<'a> {
    pub(super) plan: &'a Plan<'a>,
    pub(super) step: &'a Step,
    pub(super) holds: &'a Holds<'a>,
}

impl<'a> StepRows<'a> {
    pub fn new(plan: &'a Plan, step: &'a Step, holds: &'a Holds) -> Self {
        Self { plan, step, holds }
    }

    pub(super) fn dataset(&self) -> &'a Dataset {
        &self.plan.model[self.step.dataset]
    }

    /// The rows that the step is about, as alternatives that indexes can serve.
    pub(super) fn selections(&self) -> Vec<Cond> {
        let Self { plan, step, holds } = *self;
        let id = step.dataset;
        let selections = match step.rows {
            Rows::Due | Rows::Shells | Rows::Losing(_) | Rows::Strays(_) => {
                self.walk().selections(ROW)
            }
            Rows::Cycle => {
                let can_go_with_cycle = self.can_go_with_cycle(id, false);
                return self
                    .walk()
                    .selections(ROW)
                    .into_iter()
                    .map(|due| due.and(can_go_with_cycle.clone()))
                    .collect();
            }
            Rows::Unflagged => holds.legal().covered(id).selections(ROW),
            _ => return vec![self.test(None)],
        };
        selections.into_iter().map(|selection| selection.and(is_pending(plan, step))).collect()
    }

    /// The search from a row of the step to what the deletion starts at.
    pub(super) fn walk(&self) -> Walk<'a, Cascade<'a>> {
        let (deletion, periods) = (&self.plan.deletion, &self.holds.periods);
        match self.step.rows {
            Rows::Losing(link) | Rows::Strays(link) => deletion.rows_losing(link, periods),
            _ => deletion.rows_of(self.step.dataset, periods),
        }
    }

    /// Selects the subjects that the rows in `$batch` may go with.
    pub fn owners(&self) -> Statement {
        let batch = in_batch(self.dataset());
        let owners = format!(
            "unnest(array_remove({}, NULL))",
            self.walk().gather_from_goals(ROW, Some(&batch))
        );
        Statement(self.dataset().select(&owners, &batch))
    }

    /// Selects what protects some of those rows, one in each line.
    pub fn keepers(&self) -> Statement {
        let keepers = format!("array_remove({}, NULL)", self.holds.keepers(self.step.dataset, ROW));
        let rows = is_among(&any_of(self.dataset(), self.selections()));
        let table = self.dataset().table.sql();
        Statement(format!("SELECT DISTINCT unnest({keepers}) FROM {table} {ROW} WHERE {rows}"))
    }

    /// Whether one row is among those that the step is about. It may be known to be one of the few that meet `among`.
    pub(super) fn test(&self, among: Option<&Cond>) -> Cond {
        let Self { plan, step, holds } = *self;
        let (model, id, periods) = (plan.model, step.dataset, &holds.periods);
        let test = match (step.rows, plan.deletion.cause) {
            (Rows::Expired, _) => periods.is_due(id, ROW),
            (Rows::DueForAnonymizing, _) => periods.is_due_for_anonymizing(id, ROW),
            (Rows::Due | Rows::Cycle | Rows::Shells | Rows::Losing(_) | Rows::Strays(_), _) => {
                match among {
                    Some(among) => self.walk().test_in_batch(ROW, among),
                    None => self.walk().test_from_goals(ROW),
                }
            }
            (Rows::Named | Rows::Leaving(_), Cause::Request { aim, ends_access }) => Cond::all([
                aim.reaches(model, id, ROW),
                model[id].existed(ROW),
                if ends_access { Cond::TRUE } else { periods.may_touch(id, ROW) },
            ]),
            (Rows::Named | Rows::Leaving(_), _) => Cond::FALSE,
            (Rows::Unflagged, _) => holds.legal().covered(id).test(ROW),
            (Rows::Released, _) => {
                has_own_flag(self.dataset()).and(holds.legal().covered(id).test(ROW).not())
            }
        };
        test.and(is_pending(plan, step))
    }

    /// Those of the `chosen` rows that nothing protects. They all meet `among`.
    pub(super) fn permitted(&self, chosen: Cond, among: &Cond, with: &mut Vec<String>) -> Cond {
        let Self { plan, step, holds } = *self;
        let children = &plan.model[step.dataset].children;
        let is_protected = match step.rows {
            Rows::Due | Rows::Shells if plan.deletion.cause.takes_only_credentials() => Cond::FALSE,
            // A pinned row has a child, which is reason enough not to delete it.
            Rows::Expired | Rows::Due => holds.protect_among(step.dataset, false, among),
            _ if plan.is_revocation() || plan.is_flagging() => Cond::FALSE,
            _ => holds.protect_among(step.dataset, true, among),
        };
        let free = chosen.and(is_protected.not());
        match step.rows {
            Rows::Shells => {
                // Anonymized first, it would leave these children behind with no way to find them.
                let cut = plan.model.links_cut_by(step.dataset, &step.assignments);
                let waits = plan.deletion.is_needed(&cut, ROW);
                let is_needed =
                    [plan.deletion.is_needed(children, ROW), self.dataset().has_unknown_child(ROW)];
                free.and(Cond::any(is_needed)).and(waits.not())
            }
            Rows::Due => {
                let (own, others) = own_and_other_links(plan.model, step);
                let free = free
                    .and(plan.deletion.is_needed(&others, ROW).not())
                    .and(self.dataset().has_unknown_child(ROW).not());
                if own.is_empty() { free } else { self.whole_subtrees(&own, free, with) }
            }
            _ => free,
        }
    }

    /// In a table that links to itself, a row may go together with all that is below it.
    fn whole_subtrees(&self, links: &[LinkId], free: Cond, with: &mut Vec<String>) -> Cond {
        let (dataset, child) = (self.dataset(), ROW.next());
        let table = dataset.table.sql();
        let joined = Cond::any(links.iter().map(|link| self.plan.model[*link].joins(child, ROW)));
        let stays = Cond::Sql(format!("({}) NOT IN (TABLE lapse_free)", child.address()));
        let has_child_that_stays = Cond::exists(&table, child, joined.clone().and(stays));
        let stuck = format!(
            "{}\nUNION\nSELECT {} FROM lapse_stuck s\n\
             JOIN {table} {child} ON {child}.tableoid = s.tableoid AND {child}.ctid = s.ctid\n\
             JOIN {table} {ROW} ON {joined}",
            select(dataset, is_among("TABLE lapse_free").and(has_child_that_stays)),
            ROW.address()
        );
        with.push(format!("lapse_free AS MATERIALIZED ({})", indented(&select(dataset, free))));
        with.push(format!("lapse_stuck AS ({})", indented(&stuck)));
        is_among("TABLE lapse_free EXCEPT TABLE lapse_stuck")
    }
}

/// Defines `lapse_going`, the expired parents that may go, so that what is below one is searched once
/// and not for each child.
pub fn going(plan: &Plan, holds: &Holds, only_in_chunk: bool) -> Vec<String> {
    if !plan.has_expiring_parents() {
        return Vec::new();
    }
    let top = plan.deletion.top;
    let in_chunk = only_in_chunk.then(|| Cond::Sql(format!("{ROW}.ctid = ANY({Parents})")));
    let due = Cond::all(in_chunk.clone()).and(holds.periods.is_due(top, ROW));
    let going = Cond::all([
        holds.periods.is_due(top, ROW),
        kept_alive(&holds.periods, top).test_among(ROW, &due).not(),
        holds.protect_among(top, true, &due).not(),
    ]);
    let (table, address) = (plan.model[top].table.sql(), ROW.address());
    // An index on the clock would lead to all that is due, for each range of parents.
    let rows = in_chunk.map_or(table.clone(), |listed| {
        format!("(SELECT tableoid, ctid, xmin, * FROM {table} {ROW} WHERE {listed} OFFSET 0)")
    });
    let going = indented(&format!("SELECT {address} FROM {rows} {ROW}\nWHERE {going}"));
    vec![format!("lapse_going AS MATERIALIZED ({going})")]
}

/// The `delete` and `keep` links from the step's dataset to itself, and all other links into it.
pub(super) fn own_and_other_links(model: &Model, step: &Step) -> (Vec<LinkId>, Vec<LinkId>) {
    let is_own = |link: &Link| link.child == step.dataset && link.on_delete.owns();
    model[step.dataset].children.iter().partition(|link| is_own(&model[**link]))
}

/// Whether the step has something to do to the row, if it reaches it.
pub fn is_pending(plan: &Plan, step: &Step) -> Cond {
    let differs = || match step.action {
        // A membership that the application has disabled keeps its own time.
        Action::Disable => all_in_place(&step.assignments, ROW).not(),
        _ => plan.model[step.dataset].has_written(&step.assignments, ROW).not(),
    };
    match step.rows {
        Rows::Expired | Rows::Due | Rows::Cycle | Rows::Released | Rows::Strays(_) => Cond::TRUE,
        Rows::Losing(link) => {
            let is_foreign = plan.deletion.only_detaches(link, ROW);
            let is_own_step = step.action == Action::Anonymize || is_foreign == Cond::FALSE;
            // A row whose parent is the ghost has nowhere else to go.
            let has_ghost = step.assignments.iter().any(|rule| !matches!(rule.value, Value::Null));
            Cond::all((has_ghost || plan.model.is_cut_with_parent(link)).then(differs))
                .and(if is_own_step { is_foreign.not() } else { is_foreign })
        }
        Rows::Leaving(link) => differs().and(plan.model.is_anchor(link, ROW).not()),
        Rows::Shells => {
            let is_new = plan.model[step.dataset].is_recorded_shell(ROW).map(Cond::not);
            Cond::any([differs()].into_iter().chain(is_new))
        }
        _ => differs(),
    }
}
