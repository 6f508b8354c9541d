//! Follows the passes of a rehearsal's erasure, and turns each step that can't finish into a finding.

use std::collections::{HashMap, HashSet};

use lapse_eraser::sandbox::{Observer, Obstacle};
use lapse_events::outgoing::Counts;
use lapse_ledger::{DbError, Fault};
use lapse_planner::{Plan, Step};
use lapse_policy::Concern;
use lapse_rulebook::Error;
use lapse_witness::Erasure;
use lapse_witness::search::Progress;
use parking_lot::Mutex;

use crate::report::{Finding, Report};

/// Triggers that write rows for one another could keep the passes going for ever.
const MOST_PASSES: usize = 100;

/// Whether the plan revokes, whether it follows up orphans, its top dataset, and the step's place in it.
type StepId = (bool, bool, String, usize);

pub(crate) struct Watcher<'a> {
    erasure: Erasure<'a>,
    progress: Progress<'a>,
    state: Mutex<State<'a>>,
}

struct State<'a> {
    report: &'a mut Report,
    /// The step that is at work, or in which the verdict has found rows.
    current: Option<Current>,
    given_up: HashSet<StepId>,
    times_unfinished: HashMap<StepId, usize>,
}

struct Current {
    id: StepId,
    dataset: String,
    table: String,
    hooks: String,
    fix: Vec<String>,
    rows_left: i64,
}

impl<'a> Watcher<'a> {
    pub(crate) fn new(
        erasure: Erasure<'a>,
        progress: Progress<'a>,
        report: &'a mut Report,
    ) -> Self {
        let (current, given_up, times_unfinished) = Default::default();
        Self {
            erasure,
            progress,
            state: State { report, current, given_up, times_unfinished }.into(),
        }
    }
}

impl Observer for Watcher<'_> {
    fn enter(&self, plan: &Plan, step: &Step) -> bool {
        let place = plan.steps().iter().take_while(|own| !std::ptr::eq(*own, step)).count();
        let id = (plan.is_revocation(), plan.is_follow_up(), plan.top().to_owned(), place);
        let mut state = self.state.lock();
        if state.given_up.contains(&id) {
            return false;
        }
        (self.progress)(place, plan.steps().len(), plan.dataset(step));
        state.current = Some(Current {
            id,
            dataset: plan.dataset(step).to_owned(),
            table: plan.table(step),
            hooks: self.erasure.hooks(step).join(" and the "),
            fix: self.erasure.fix_for_step(step),
            rows_left: 0,
        });
        true
    }

    fn leave(&self, rows_left: i64) -> bool {
        let state = &mut *self.state.lock();
        state.current.take_if(|_| rows_left == 0);
        let Some(current) = &mut state.current else { return true };
        current.rows_left = rows_left;
        let times = state.times_unfinished.entry(current.id.clone()).or_default();
        *times += 1;
        *times < MOST_PASSES
    }

    fn count(&self, dataset: &str, counts: Counts) {
        let mut state = self.state.lock();
        state.report.datasets.entry(dataset.to_owned()).or_default().counts.deleted +=
            counts.deleted;
    }

    fn give_up(&self, obstacle: Obstacle) -> Result<(), Error> {
        let mut state = self.state.lock();
        let Some(step) = state.current.take() else {
            return Err(match obstacle {
                Obstacle::Failed(error) => error,
                _ => DbError::other("the rehearsal has stopped between two steps").into(),
            });
        };
        state.report.add(step.finding(obstacle));
        state.given_up.insert(step.id);
        Ok(())
    }
}

impl Current {
    fn finding(&self, obstacle: Obstacle) -> Finding {
        let Self { dataset, table, hooks, fix, rows_left, .. } = self;
        let error = match obstacle {
            Obstacle::Locked => {
                let message = "the erasure didn't finish: somebody else has locked some rows";
                return Finding::new(Concern::Unfinished, dataset, message, Vec::new());
            }
            Obstacle::Failed(Error::Database(
                error @ DbError { fault: Fault::Contention | Fault::Timeout, .. },
            )) => {
                return Finding::unfinished(dataset, "the erasure", &error);
            }
            Obstacle::Failed(error) => error,
            Obstacle::RowsStay => Error::RowsStay(dataset.clone()),
        };
        let hooks =
            if hooks.is_empty() { String::new() } else { format!(". It sets off the {hooks}") };
        let message = format!("the erasure would stop in {table}: {error}{hooks}");
        Finding::new(Concern::Stopped, dataset, message, fix.clone()).in_rows(*rows_left)
    }
}
