//! What Lapse's role must be allowed to do.

use lapse_events::SubjectKind;
use lapse_policy::{KeyPath, Policy, Problem};

use crate::catalog::{Catalog, Table};
use crate::model::Model;
use crate::plan::{Action, Plan, Step, Task};
use crate::rules::CleanupOwner;
use crate::sql::{ident, joined};

/// Each fix is SQL for an administrator to run as it is.
pub(super) fn problems(model: &Model, policy: &Policy, catalog: &Catalog) -> Vec<Problem> {
    let mut needs = vec![(false, false); model.datasets.len()];
    let periodic = policy.jobs.values().flat_map(Task::of_job);
    let on_request =
        SubjectKind::ALL.into_iter().flat_map(|kind| [Task::Erase(kind), Task::Revoke(kind)]);
    let follow_ups = model.owned().map(|id| Plan::of_orphans(model, id, CleanupOwner::Job));
    let plans = periodic.chain(on_request).filter_map(|task| Plan::unchecked(model, &task));
    for plan in plans.chain(follow_ups) {
        for step in plan.steps().iter().flat_map(Step::parts) {
            // Locking a row takes UPDATE too.
            let (updates, deletes) = &mut needs[step.dataset.0];
            (*updates, *deletes) = (true, *deletes || step.action == Action::Delete);
        }
    }

    for link in model.links.iter().filter(|link| link.counter.is_some()) {
        needs[link.parent.0].0 = true;
    }
    let role = ident(if catalog.role.is_empty() { "lapse" } else { &catalog.role });
    let is_closed = |table: &Table| catalog.closed_schemas.contains(&table.schema);
    let grant = |rights: &str, table: &Table| {
        let usage = is_closed(table)
            .then(|| format!("GRANT USAGE ON SCHEMA {} TO {role}; ", ident(&table.schema)));
        format!("{}GRANT {rights} ON {} TO {role};", usage.unwrap_or_default(), table.sql())
    };
    let mut problems = Vec::new();
    for (id, (updates, deletes)) in model.ids().zip(needs) {
        let dataset = &model[id];
        let (declared, at) = (&policy.datasets[&dataset.name], KeyPath::dataset(&dataset.name));
        if dataset.table.name.is_empty() {
            // PostgreSQL leaves such a schema out of the search path.
            let name = declared.table_name(&dataset.name).trim_matches('"');
            if let Some(table) = catalog.tables.iter().find(|it| is_closed(it) && it.name == name) {
                let cause = "Lapse's role can't see tables in a schema that it may not use";
                let message = format!("{cause}: {}", table.label());
                let problem =
                    Problem::error(KeyPath::default(), message).one_of(cause, table.label());
                problems.push(problem.fix(grant("SELECT, UPDATE, DELETE", table)));
            }
            continue;
        }
        let (table, label) = (&dataset.table, dataset.table.label());
        let lacking = |updates: bool, deletes: bool| {
            let rights = [
                ("SELECT", !table.may_select),
                ("UPDATE", updates && !table.may_update),
                ("DELETE", deletes && !table.may_delete),
            ];
            joined(rights.iter().filter(|(_, lacks)| *lacks).map(|(name, _)| *name), ", ")
        };
        let is_requested = !declared.deletable_by.is_empty() && dataset.kind.is_none();
        let is_written = is_requested || dataset.hold_flag.is_some() || !dataset.clear.is_empty();
        let needed = lacking(updates, deletes);
        let all = lacking(updates || is_written, deletes || is_requested);
        let mut report = |new: fn(KeyPath, String) -> Problem, cause: &str, fix: String| {
            let problem = new(at.clone(), format!("{cause} {label}"));
            problems.push(problem.one_of(cause, &label).fix(fix));
        };
        let lacks_trigger = policy.has_guard() && model.needs_guard(id) && !table.may_trigger;
        let rights = [&*all, if lacks_trigger { "TRIGGER" } else { "" }];
        let fix = grant(&joined(rights.into_iter().filter(|own| !own.is_empty()), ", "), table);
        if !needed.is_empty() {
            report(Problem::error, &format!("Lapse's role lacks {needed} on"), fix);
        } else if lacks_trigger {
            // With the triggers in place, only the next change to them would fail.
            let new = if table.is_guarded { Problem::warning } else { Problem::error };
            report(new, "Lapse's role can't put the guard's triggers on", fix);
        } else if !all.is_empty() {
            report(
                Problem::warning,
                "Lapse's role can't carry out requests, or set hold flags, in",
                fix,
            );
        }
        if table.hides_rows {
            let fix = format!("ALTER ROLE {role} BYPASSRLS;");
            report(Problem::error, "row-level security can hide rows of", fix);
        }
    }
    problems
}
