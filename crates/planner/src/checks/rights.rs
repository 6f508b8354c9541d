//! What Lapse's role must be allowed to do.

use lapse_events::SubjectKind;
use lapse_policy::{KeyPath, Policy, Problem};

use crate::model::Model;
use crate::plan::{Action, Plan, Step, Task};

pub(super) fn problems(model: &Model, policy: &Policy) -> Vec<Problem> {
    let mut needs = vec![(false, false); model.datasets.len()];
    let periodic = policy.jobs.values().flat_map(Task::of_job);
    let on_request =
        SubjectKind::ALL.into_iter().flat_map(|kind| [Task::Erase(kind), Task::Revoke(kind)]);
    for plan in periodic.chain(on_request).filter_map(|task| Plan::unchecked(model, &task)) {
        for step in plan.steps().iter().flat_map(Step::parts) {
            // Locking a row takes UPDATE too.
            let (updates, deletes) = &mut needs[step.dataset.0];
            (*updates, *deletes) = (true, *deletes || step.action == Action::Delete);
        }
    }

    let mut problems = Vec::new();
    for (dataset, (updates, deletes)) in model.datasets.iter().zip(needs) {
        let (table, at) = (&dataset.table, KeyPath::dataset(&dataset.name));
        let lacking = [
            ("SELECT", !table.may_select),
            ("UPDATE", updates && !table.may_update),
            ("DELETE", deletes && !table.may_delete),
        ];
        let lacking: Vec<_> =
            lacking.iter().filter(|(_, lacks)| *lacks).map(|(name, _)| *name).collect();
        let (lacking, label) = (lacking.join(", "), table.label());
        if !lacking.is_empty() {
            let problem =
                Problem::error(at.clone(), format!("Lapse's role lacks {lacking} on {label}"));
            problems.push(problem.fix(format!("GRANT {lacking} ON {label} to it")));
        }
        let declared = &policy.datasets[&dataset.name];
        let is_requested = !declared.deletable_by.is_empty() && dataset.kind.is_none();
        let is_written = is_requested || dataset.hold_flag.is_some() || !dataset.clear.is_empty();
        if lacking.is_empty()
            && (is_written && !table.may_update || is_requested && !table.may_delete)
        {
            let message =
                format!("Lapse's role can't carry out requests, or set hold flags, in {label}");
            let fix = format!("GRANT UPDATE, DELETE ON {label} to it");
            problems.push(Problem::warning(at.clone(), message).fix(fix));
        }
        if policy.guard && !table.may_trigger {
            let message = format!("Lapse's role can't put the guard's triggers on {label}");
            problems.push(
                Problem::warning(at.clone(), message)
                    .fix(format!("GRANT TRIGGER ON {label} to it")),
            );
        }
        if table.hides_rows {
            let problem =
                Problem::error(at, format!("row-level security can hide rows of {label}"));
            problems.push(problem.fix("give Lapse's role BYPASSRLS"));
        }
    }
    problems
}
