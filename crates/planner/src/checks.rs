//! What is wrong with a policy. [`Model::bind`] is the way in: it resolves the names, and then checks.

mod coverage;
mod links;
mod periods;
mod prefixes;
mod refusals;
mod rewrites;
mod rights;
mod tables;

use lapse_events::SubjectKind;
use lapse_policy::{KeyPath, Policy, Problem};

use crate::binding::{column, resolve};
use crate::catalog::Catalog;
use crate::model::Model;

impl Model {
    /// Binds what it can. A [`crate::Plan`] then refuses the tasks that a fault could mislead.
    pub fn bind(policy: &Policy, catalog: &Catalog) -> Self {
        let (mut model, unresolved) = resolve(policy, catalog);
        for id in model.ids() {
            model.datasets[id.0].unknown_keys = coverage::unknown_keys(&model, id, catalog);
        }
        let found = problems(&model, policy, catalog);
        // What else seems wrong with a faulty dataset mostly follows from the fault.
        let mut problems = [std::mem::take(&mut model.problems), found].concat();
        let dataset = |problem: &Problem| model.named(problem.dataset()?);
        problems.retain(|problem| dataset(problem).is_none_or(|id| model[id].fault.is_none()));
        model.problems = [unresolved, problems].concat();
        model
    }

    /// The errors that an earlier release did not report. Each stops only the work that it concerns, so a policy that is in
    /// force can stay in force.
    pub fn hazards(&self) -> Vec<Problem> {
        [
            tables::shared_parts(self),
            prefixes::problems(self),
            links::misused_lists(self),
            periods::problems(self),
        ]
        .concat()
    }
}

fn problems(model: &Model, policy: &Policy, catalog: &Catalog) -> Vec<Problem> {
    let mut problems = coverage::uncovered_tables(policy, catalog);
    problems.extend(coverage::uncovered_foreign_keys(model, catalog));
    problems.extend(links::delete_cycles(model));
    problems.extend(rights::problems(model, policy, catalog));
    problems.extend(model.hazards());
    problems.extend(refusals::problems(model));
    problems.extend(mail_columns(model, policy));
    problems.extend(bypassed_participants(model, policy));
    let may_stay = model.may_stay();
    for id in model.ids() {
        problems.extend(rewrites::problems(model, id, &may_stay));
        problems.extend(tables::problems(model, id, policy.has_guard()));
        for (index, link) in model.declared_links(id) {
            problems.extend(links::problem(model, link, model[id].link_path(index)));
        }
    }
    problems
}

/// A workspace's erasure takes its accounts' rows along with its own, and so can wait only for the workspace's participants.
fn bypassed_participants(model: &Model, policy: &Policy) -> Vec<Problem> {
    let (account, workspace) = (SubjectKind::Account, SubjectKind::Workspace);
    let roots = model.root(account).zip(model.root(workspace));
    let takes_accounts = roots.is_some_and(|(own, top)| model.reach(top, Some(workspace))[own.0]);
    let is_bypassed =
        |name: &&str| takes_accounts && !policy.participants_for(workspace).contains(name);
    let problem = |name: &str| {
        let message =
            "a workspace's erasure would take its accounts without asking this participant first";
        Problem::error(KeyPath::top("participants").join(name).join("erases"), message)
            .fix("add \"workspaces\"")
    };
    policy.first_participants_for(account).into_iter().filter(is_bypassed).map(problem).collect()
}

fn mail_columns(model: &Model, policy: &Policy) -> Vec<Problem> {
    let Some(mail) = &policy.mail else { return Vec::new() };
    let missing = |(key, kind, name): (&str, SubjectKind, Option<&String>)| {
        let table = &model[model.root(kind).filter(|root| model[*root].fault.is_none())?].table;
        column(table, KeyPath::top("mail").join(key), name?).err().map(|problem| *problem)
    };
    let named = [
        ("address", SubjectKind::Account, Some(&mail.address)),
        ("name", SubjectKind::Account, mail.name.as_ref()),
        ("workspace_name", SubjectKind::Workspace, mail.workspace_name.as_ref()),
    ];
    named.into_iter().filter_map(missing).collect()
}
