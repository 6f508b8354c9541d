//! What is wrong with a policy, besides names that don't resolve.

mod advice;
mod coverage;
mod quirks;
mod rewrites;

use lapse_events::SubjectKind;
use lapse_policy::{KeyPath, OnDelete, Policy, Problem};
use petgraph::algo::tarjan_scc;
use petgraph::graph::DiGraph;

pub(crate) use coverage::{out_of_reach, uncovered_tables};
pub(crate) use rewrites::role_of;

use crate::assignment::{Assignment, Value};
use crate::bind::column;
use crate::catalog::Catalog;
use crate::model::{Dataset, DatasetId, LinkId, Members, Model};
use crate::plan::{Action, Plan, Task};
use crate::sql::{Cond, Row, literal};

/// A query that reads no rows, and fails if the database can't make sense of a part of the policy.
pub struct Probe {
    pub at: KeyPath,
    pub sql: String,
    pub fix: &'static str,
    /// If set, the query must also find a row, or this is what is wrong.
    pub if_empty: Option<&'static str>,
}

impl Probe {
    fn of_condition(at: KeyPath, dataset: &Dataset, condition: &Option<String>) -> Option<Self> {
        let (table, condition) = (dataset.table.sql(), Cond::written(Some(condition.as_ref()?)));
        let sql = format!("SELECT FROM {table} {} WHERE {condition} LIMIT 0", Row::TARGET);
        let fix = "write an SQL condition on the row's columns, with no table name before them";
        Some(Self { at, sql, fix, if_empty: None })
    }

    fn of_value(section: &KeyPath, rule: &Assignment) -> Option<Self> {
        let Value::Constant(text) = &rule.value else { return None };
        let value = format!("{}::{}", literal(text), rule.column.declared_type);
        Some(Self {
            at: section.join(&rule.column.name),
            sql: format!("SELECT FROM (SELECT {value} OFFSET 0) value"),
            fix: "give a value of the column's type",
            if_empty: None,
        })
    }
}

pub(crate) fn problems(model: &Model, policy: &Policy, catalog: &Catalog) -> Vec<Problem> {
    let mut problems = coverage::uncovered_foreign_keys(model, catalog);
    problems.extend(delete_cycles(model));
    problems.extend(access(model, policy));
    problems.extend(mail_columns(model, policy));
    let may_stay = model.may_stay();
    for id in model.ids() {
        problems.extend(rewrites::problems(model, id, &may_stay));
        problems.extend(quirks::problems(model, id, policy.guard));
        problems.extend(model[id].links.iter().enumerate().filter_map(|(index, link)| {
            link_problem(model, *link, KeyPath::dataset(&model[id].name).join("links").join(index))
        }));
    }
    problems
}

impl Model {
    pub fn probes(&self, policy: &Policy) -> Vec<Probe> {
        let mut probes = Vec::new();
        if let Some(Members { dataset, admin_if, disable, .. }) = &self.members
            && policy.members.is_some()
        {
            let at = KeyPath::top("members");
            probes.extend(Probe::of_condition(at.join("admin_if"), &self[*dataset], admin_if));
            probes.extend(
                disable.iter().filter_map(|rule| Probe::of_value(&at.join("disable"), rule)),
            );
        }
        for dataset in self.datasets.iter().filter(|dataset| dataset.fault.is_none()) {
            let at = KeyPath::dataset(&dataset.name);
            probes.extend(Probe::of_condition(at.join("expire_if"), dataset, &dataset.expire_if));
            for (index, link) in dataset.links.iter().map(|link| &self[*link]).enumerate() {
                let at = at.join("links").join(index);
                probes.extend(
                    link.when.iter().filter_map(|rule| Probe::of_value(&at.join("when"), rule)),
                );
                probes.extend(link.ghost.iter().zip(&link.pairs).map(|(ghost, pair)| Probe {
                    at: at.join("ghost"),
                    sql: format!(
                        "SELECT FROM {} {} WHERE {} = {} LIMIT 1",
                        self[link.parent].table.sql(),
                        Row::TARGET,
                        Row::TARGET.column(&pair.parent.name),
                        literal(&ghost.to_string())
                    ),
                    fix: "insert a row that stands for nobody, and name its id",
                    if_empty: Some("there is no such ghost row"),
                }));
            }
            for rule in &dataset.rewrite {
                let name = &rule.column.name;
                let section = match dataset.kind {
                    Some(kind) if !policy.datasets[&dataset.name].anonymize.contains_key(name) => {
                        KeyPath::top(kind.as_str()).join("disable")
                    }
                    _ => at.join("anonymize"),
                };
                probes.extend(Probe::of_value(&section, rule));
            }
        }
        probes
    }
}

fn link_problem(model: &Model, id: LinkId, at: KeyPath) -> Option<Problem> {
    let link = &model[id];
    let (child, parent) = (&model[link.child], &model[link.parent]);
    let is_linked = |name: &String| link.pairs.iter().any(|pair| pair.parent.name == *name);
    if link.on_leave.is_some() && !child.has_owner(SubjectKind::Workspace) {
        let message =
            format!("the rows of `{}` are in no workspace that a member could leave", child.name);
        Some(Problem::error(at.join("on_leave"), message).fix("remove it"))
    } else if link.is_ever_cleared() && !child.immutable && model.clearing(id).is_empty() {
        let message = "the link can't be cleared: its column is NOT NULL, or another link uses it";
        Some(
            Problem::error(at, message)
                .fix("allow NULL there, name a `ghost` row, or use \"keep\" or \"delete\""),
        )
    } else if link.on_delete == OnDelete::Delete
        && !model.cascades(id, parent.kind)
        && parent.kind.is_some()
    {
        let message = format!(
            "rows of `{}` go only through their own flow, so this link acts as \"keep\"",
            child.name
        );
        Some(Problem::warning(at, message).fix("write \"keep\", \"detach\" or \"anonymize\""))
    } else if !parent.table.unique.iter().any(|unique| unique.iter().all(is_linked)) {
        let message =
            format!("no unique index makes this link name just one row of `{}`", parent.name);
        Some(
            Problem::warning(at, message)
                .fix("make sure that it does: a child goes with any match"),
        )
    } else {
        None
    }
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

fn delete_cycles(model: &Model) -> Vec<Problem> {
    let cascading = (0..model.links.len())
        .map(LinkId)
        .filter(|id| model.cascades(*id, Some(SubjectKind::Workspace)));
    let graph: DiGraph<(), (), usize> =
        DiGraph::from_edges(cascading.map(|id| (model[id].child.0, model[id].parent.0)));
    let cycles = tarjan_scc(&graph).into_iter().filter(|members| members.len() > 1);
    cycles
        .map(|members| {
            let mut names: Vec<_> =
                members.iter().map(|node| &*model[DatasetId(node.index())].name).collect();
            names.sort_unstable();
            let message = format!("the `delete` links of {} form a cycle", names.join(", "));
            Problem::error(KeyPath::dataset(names[0]).join("links"), message)
                .fix("make one of them \"detach\", so that it is cleared first. That column has to allow NULL, or have a `ghost`")
        })
        .collect()
}

fn access(model: &Model, policy: &Policy) -> Vec<Problem> {
    let mut needs = vec![(false, false); model.datasets.len()];
    let periodic = policy.jobs.values().flat_map(Task::of_job);
    let on_request =
        SubjectKind::ALL.into_iter().flat_map(|kind| [Task::Erase(kind), Task::Revoke(kind)]);
    for plan in periodic.chain(on_request).filter_map(|task| Plan::unchecked(model, &task)) {
        for step in plan.steps() {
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
