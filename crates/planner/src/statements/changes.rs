//! A change that reports whose rows it took, and queues their objects in the same statement.

use std::collections::BTreeSet;

use lapse_events::SubjectKind;
use lapse_policy::Root;

use super::ROW;
use crate::assignment::{Value, all_in_place, set_clause};
use crate::catalog::{Column, Kind};
use crate::link::Link;
use crate::model::Model;
use crate::plan::{Action, Plan, Rows, Step};
use crate::rules::{Cause, Holds, lineage};
use crate::sql::{Cond, indented, literal};

const NO_OWNERS: &str = "NULL::text[]";

impl Plan<'_> {
    /// If so, the statement gives rows of: whether the new values are in place, the ids of subjects
    /// that the rows may be of, and how many rows. Otherwise it is a plain DELETE.
    pub fn reports(&self, step: &Step) -> bool {
        step.action != Action::Delete || self.tells_owners() || self.queues_objects(step)
    }

    pub fn queues_objects(&self, step: &Step) -> bool {
        self.objects(step).is_some()
    }

    /// Several subjects are worked on at once, so their counts have to be told apart.
    pub(super) fn tells_owners(&self) -> bool {
        matches!(self.doom.cause, Cause::Erasure(SubjectKind::Account) | Cause::Sweep(_))
    }

    /// Rows with the same links have the same owners, which are then looked up once for them all.
    pub(super) fn tallied_by_links(
        &self,
        step: &Step,
        holds: &Holds,
        rows: &Cond,
    ) -> Option<String> {
        let dataset = &self.model[step.dataset];
        let links = dataset
            .links
            .iter()
            .filter(|link| self.doom.passes_down(**link))
            .map(|link| &self.model[*link]);
        let is_simple = links.clone().all(Link::is_plain) && dataset.kind.is_none();
        if !is_simple || !self.takes_pages(step) || self.objects(step).is_some() {
            return None;
        }
        let columns: BTreeSet<_> =
            links.flat_map(|link| &link.pairs).map(|pair| ROW.column(&pair.child.name)).collect();
        let columns = Vec::from_iter(columns).join(", ");
        let owners = self.doom.rows_of(step.dataset, &holds.periods).gather_if_nested(ROW)?;
        Some(format!(
            "WITH lapse_changed AS ({})\nSELECT true, {owners}, lapse_rows\n\
             FROM (SELECT {columns}, count(*) AS lapse_rows FROM lapse_changed {ROW} GROUP BY {columns}) {ROW}",
            indented(&format!(
                "DELETE FROM {} {ROW}\nWHERE {rows}\nRETURNING {columns}",
                dataset.table.sql()
            ))
        ))
    }

    /// Defines `lapse_changed`, and what follows from it.
    pub(super) fn changes(&self, step: &Step, holds: &Holds, rows: Cond) -> Vec<String> {
        let (dataset, periods) = (&self.model[step.dataset], &holds.periods);
        let (table, objects) = (dataset.table.sql(), self.objects(step));
        // What is read from the row as it was.
        let mut before = vec![(
            "owners",
            match step.rows {
                _ if !self.tells_owners() => NO_OWNERS.to_owned(),
                Rows::Losing(link) => self.doom.rows_losing(link, periods).gather_from_goals(ROW),
                _ => self.doom.rows_of(step.dataset, periods).gather_from_goals(ROW),
            },
        )];
        if let Some((keys, prefix)) = objects.clone() {
            let lineage = lineage(self.model, step.dataset, ROW);
            before.extend([
                ("keys", keys),
                ("prefix", prefix),
                ("lineage", lineage),
                ("age", dataset.age().value(ROW)),
            ]);
        } else if self.is_flagging() {
            before.push(("row_id", dataset.key_text(ROW).unwrap_or_default()));
        }
        let (names, values): (Vec<_>, Vec<_>) = before.into_iter().unzip();
        let (set, in_place) =
            (set_clause(&step.assignments), all_in_place(&step.assignments, ROW).is_true());
        let values = values.join(",\n  ");
        let change = if step.action == Action::Delete {
            format!("DELETE FROM {table} {ROW}\nWHERE {rows}\nRETURNING true, {values}")
        } else if !self.tells_owners() && objects.is_none() {
            format!("UPDATE {table} {ROW}\nSET {set}\nWHERE {rows}\nRETURNING {in_place}, {values}")
        } else {
            // RETURNING sees only the new row. The odd names keep clear of those in `expire_if`.
            let old: Vec<_> = names.iter().map(|name| format!("lapse_{name}")).collect();
            let (old, batch) = (old.join(", "), self.in_batch(step));
            format!(
                "UPDATE {table} {ROW}\nSET {set}\n\
                 FROM ({}) lapse_old (lapse_rel, lapse_tid, {old})\n\
                 WHERE ({address}) = (lapse_rel, lapse_tid) AND {rows}\nRETURNING {in_place}, {old}",
                indented(&format!(
                    "SELECT {}, {values}\nFROM {table} {ROW} WHERE {batch}",
                    ROW.address()
                )),
                address = ROW.address()
            )
        };
        let changed =
            format!("lapse_changed (in_place, {}) AS ({})", names.join(", "), indented(&change));
        let queue = "INSERT INTO lapse.objects (key, is_prefix, lineage, age, run_id)\n\
             SELECT key, false, lineage, age, $11 FROM lapse_changed, unnest(keys) key WHERE key <> ''\n\
             UNION ALL SELECT prefix, true, lineage || '*'::text, $1, $11 FROM lapse_changed WHERE prefix IS NOT NULL";
        let follows = objects
            .map(|_| queue.to_owned())
            .or_else(|| self.is_flagging().then(|| self.noting_flags(step)));
        [changed]
            .into_iter()
            .chain(follows.map(|sql| format!("lapse_noted AS ({})", indented(&sql))))
            .collect()
    }

    /// The keys that the step takes from a row, and the prefix of an account that its workspace takes.
    fn objects(&self, step: &Step) -> Option<(String, String)> {
        let dataset = &self.model[step.dataset];
        let is_taken = |column: &&Column| {
            step.action == Action::Delete
                || step.assignments.iter().any(|rule| rule.column.name == column.name)
        };
        let keys = |column: &Column| {
            let value = ROW.column(&column.name);
            let keys = if column.is_text_array() {
                format!("{value}::text[]")
            } else {
                format!("ARRAY[{value}::text]")
            };
            // What anonymizing writes, such as a default picture, is no object of the row's.
            match dataset
                .rewrite
                .iter()
                .find(|rule| rule.column.name == column.name)
                .map(|rule| &rule.value)
            {
                Some(Value::Constant(text)) => {
                    format!(" || array_remove({keys}, {})", literal(text))
                }
                _ => format!(" || {keys}"),
            }
        };
        let keys: String = dataset.files.iter().filter(is_taken).map(keys).collect();
        let goes_with_workspace = self.doom.cause == Cause::Erasure(SubjectKind::Workspace)
            && dataset.kind == Some(SubjectKind::Account)
            && matches!(step.rows, Rows::Doomed | Rows::Shells);
        let prefix =
            dataset.prefix.as_ref().zip(dataset.id_value(ROW)).filter(|_| goes_with_workspace).map(
                |(prefix, id)| {
                    format!(
                        "replace({}, '{{id}}', replace({}, '/', '{}'))",
                        literal(prefix),
                        id.text,
                        Root::SLASH
                    )
                },
            );
        (!keys.is_empty() || prefix.is_some())
            .then(|| (format!("ARRAY[]::text[]{keys}"), prefix.unwrap_or("NULL::text".to_owned())))
    }
}

impl Model {
    /// Selects those of the keys in `$1` that some row names. `None` if no dataset has files.
    pub fn named_keys_sql(&self) -> Option<String> {
        let columns = self
            .datasets
            .iter()
            .flat_map(|dataset| dataset.files.iter().map(move |column| (dataset, column)));
        let selects: Vec<_> = columns
            .map(|(dataset, column)| {
                let (value, type_name) = (ROW.column(&column.name), &column.base_type);
                let names = match column.kind() {
                    _ if column.is_text_array() => format!("{value} @> ARRAY[given.key]::{type_name}"),
                    Kind::Uuid => format!(
                        "{value} = CASE WHEN given.key ~ '^[0-9a-f]{{8}}(-[0-9a-f]{{4}}){{3}}-[0-9a-f]{{12}}$' THEN given.key::uuid END"
                    ),
                    _ => format!("{value} = given.key::{type_name}"),
                };
                let is_named = Cond::exists(&dataset.table.sql(), ROW, Cond::Sql(names));
                format!("SELECT given.key FROM unnest($1::text[]) given (key) WHERE {is_named}")
            })
            .collect();
        (!selects.is_empty()).then(|| selects.join("\nUNION\n"))
    }
}
