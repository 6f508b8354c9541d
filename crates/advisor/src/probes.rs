//! What only the database can judge: SQL that the policy wrote, and its values.

use lapse_planner::model::{Assignment, Dataset, DatasetId, Link, Members, Model, Value, Written};
use lapse_planner::sql::{ROW, literal};
use lapse_policy::{KeyPath, Policy};

/// A query that reads no rows, and fails if the database can't make sense of a part of the policy.
pub struct Probe {
    pub at: KeyPath,
    pub sql: String,
    pub fix: &'static str,
    /// If set, the query must also find a row, or this is what is wrong.
    pub if_empty: Option<&'static str>,
}

impl Probe {
    fn of_condition(at: KeyPath, dataset: &Dataset, condition: Option<&Written>) -> Option<Self> {
        let (table, condition) = (dataset.table.sql(), condition?.test(ROW));
        let sql = format!("SELECT FROM {table} {ROW} WHERE {condition} LIMIT 0");
        let fix = "write an SQL condition on the row. A subquery names the row by its table";
        Some(Self { at, sql, fix, if_empty: None })
    }

    fn of_value(section: KeyPath, rule: &Assignment) -> Option<Self> {
        if let Value::Lookup(lookup) = &rule.value {
            let sql = lookup.select(|_| "count(*)".to_owned()) + " HAVING count(*) = 1";
            let (fix, if_empty) =
                ("give values that just one row has", Some("this names no row, or several"));
            return Some(Self { at: section.join(&rule.column.name), sql, fix, if_empty });
        }
        let value = format!("{}::{}", literal(rule.constant()?), rule.column.declared_type);
        let sql = format!("SELECT FROM (SELECT {value} OFFSET 0) value");
        let fix = "give a value of the column's type";
        Some(Self { at: section.join(&rule.column.name), sql, fix, if_empty: None })
    }

    /// PostgreSQL also takes offsets like "UTC+2", which it counts westward.
    fn of_zone(at: KeyPath, zone: &Option<String>) -> Option<Self> {
        let zone = literal(zone.as_ref()?);
        let sql = format!("SELECT FROM pg_timezone_names WHERE lower(name) = lower({zone})");
        let fix = "give a name like \"UTC\" or \"Europe/Berlin\"";
        Some(Self { at, sql, fix, if_empty: Some("PostgreSQL knows no such zone") })
    }

    fn of_ghost(at: KeyPath, parent: &Dataset, link: &Link) -> Option<Self> {
        let ghost = literal(&link.ghost.as_ref()?.to_string());
        let id = ROW.column(&link.pairs.first()?.parent.name);
        let sql = format!("SELECT FROM {} {ROW} WHERE {id} = {ghost} LIMIT 1", parent.table.sql());
        let fix = "insert a row that stands for nobody, and name its id. With no foreign key, 0 or -1 needs no row";
        Some(Self {
            at,
            sql,
            fix,
            if_empty: link.needs_ghost_row().then_some("there is no such ghost row"),
        })
    }
}

pub fn probes(model: &Model, policy: &Policy) -> Vec<Probe> {
    let mut probes = Vec::from_iter(Probe::of_zone(KeyPath::top("time_zone"), &policy.time_zone));
    if let Some(Members { dataset, admin_if, disable, .. }) = &model.members
        && policy.members.is_some()
    {
        let at = KeyPath::top("members");
        probes.extend(Probe::of_condition(
            at.join("admin_if"),
            &model[*dataset],
            admin_if.as_ref(),
        ));
        probes.extend(disable.iter().filter_map(|rule| Probe::of_value(at.join("disable"), rule)));
    }
    for id in readable(model) {
        let dataset = &model[id];
        let at = KeyPath::dataset(&dataset.name);
        probes.extend(Probe::of_zone(
            at.join("time_zone"),
            &policy.datasets[&dataset.name].time_zone,
        ));
        probes.extend(Probe::of_condition(
            at.join("expire_if"),
            dataset,
            dataset.expire_if.as_ref(),
        ));
        for (index, (condition, _)) in dataset.refusals.iter().enumerate() {
            let at = dataset
                .kind
                .map(|kind| KeyPath::top(kind.as_str()).join("refuse_if").join(index).join("sql"));
            probes.extend(at.and_then(|at| Probe::of_condition(at, dataset, Some(condition))));
        }
        for (index, link) in model.links_of(id).enumerate() {
            let at = at.join("links").join(index);
            probes
                .extend(link.when.iter().filter_map(|rule| Probe::of_value(at.join("when"), rule)));
            probes.extend(Probe::of_ghost(at.join("ghost"), &model[link.parent], link));
        }
        for rule in &dataset.rewrite {
            let name = &rule.column.name;
            let section = match dataset.kind {
                Some(kind) if !policy.datasets[&dataset.name].anonymize.contains_key(name) => {
                    KeyPath::top(kind.as_str()).join("disable")
                }
                _ => at.join("anonymize"),
            };
            probes.extend(Probe::of_value(section, rule));
        }
    }
    probes
}

/// The datasets that can be queried. Any other has an error of its own, which each query would repeat.
pub(crate) fn readable(model: &Model) -> impl Iterator<Item = DatasetId> {
    let can_read = |id: DatasetId| model[id].table.may_select && !model[id].table.hides_rows;
    model.ids().filter(move |id| {
        let ghosts = model.links_of(*id).filter(|link| link.ghost.is_some());
        model[*id].fault.is_none() && ghosts.map(|link| link.parent).chain([*id]).all(can_read)
    })
}
