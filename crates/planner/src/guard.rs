//! The triggers that see every change to a row that could be protected: the application's own, and those that Lapse's
//! statements set off. They read holds and court orders from the ledger, so they change only with the policy.
//!
//! No trigger names a column, so none stands in a migration's way.

mod bodies;
mod changes;
mod notes;
mod source;

use self::bodies::Bodies;
use self::source::Source;
use crate::catalog::{Catalog, Kind, Table};
use crate::model::{DatasetId, Model};
use crate::rules::{Holds, Nearby, STEP};
use crate::sql::{ident, literal};

/// All that a policy's guard consists of.
#[derive(Default)]
pub struct Guards {
    /// In the order in which they are created, each with its dataset if it has one.
    pub functions: Vec<(Option<String>, Function)>,
    pub tables: Vec<Guard>,
}

/// The triggers of one dataset's table.
pub struct Guard {
    pub dataset: String,
    pub table: Table,
    pub triggers: Vec<Trigger>,
}

pub struct Function {
    /// In the schema `lapse`.
    pub name: String,
    pub body: String,
    pub create_sql: String,
}

pub struct Trigger {
    pub name: &'static str,
    pub function: String,
    /// PostgreSQL copies such a trigger to partitions, those of the future too. Each part needs its own of the others.
    pub is_per_row: bool,
    event: &'static str,
    /// What follows the table in its definition.
    action: String,
}

impl Trigger {
    /// `table` is as written in SQL.
    pub fn create_sql(&self, table: &str) -> String {
        let Self { name, event, action, .. } = self;
        format!("CREATE OR REPLACE TRIGGER {} {event} ON {table} {action}", ident(name))
    }

    fn new(name: &'static str, event: &'static str, options: &str, function: &str) -> Self {
        Self {
            name,
            function: function.to_owned(),
            is_per_row: options.contains("FOR EACH ROW"),
            event,
            action: format!("{options} EXECUTE FUNCTION lapse.{function}()"),
        }
    }

    /// Leaves protected rows out of what a statement sets off. It makes PostgreSQL lock each row first, so a table gets it
    /// only once that has been needed. Its name sorts last, so that it sees what the application's triggers have done.
    pub fn for_sparing(table: &Table) -> Self {
        let options = "FOR EACH ROW WHEN (current_setting('lapse.has_permit', true) = 'on')";
        let function = table.guard_name() + "_before";
        Self::new("~lapse_guard_spare", "BEFORE DELETE OR UPDATE", options, &function)
    }
}

fn function(name: String, signature: &str, options: &str, body: String) -> Function {
    let create_sql = format!(
        "CREATE OR REPLACE FUNCTION lapse.{name}{signature} LANGUAGE plpgsql {options} AS {}",
        literal(&body)
    );
    Function { name, body, create_sql }
}

impl Model {
    /// Whether a row of the dataset could be protected, or be the way to one that is.
    pub fn needs_guard(&self, id: DatasetId) -> bool {
        let dataset = &self[id];
        // Such a table stops all work near it, and may not take these triggers.
        if !dataset.table.obstacles.is_empty() {
            return false;
        } else if dataset.is_credential {
            let below = self.below([id]);
            return self.links_of(id).any(|link| link.owns_parent)
                || self.ids().any(|other| below[other.0] && !self[other].is_credential);
        }
        !dataset.key.is_empty()
            || !dataset.links.is_empty()
            || dataset.is_retained()
            || dataset.hold_flag.is_some()
    }

    /// With `is_strict`, floors and `immutable` stand against the application too.
    pub fn guards(&self, catalog: &Catalog, is_strict: bool) -> Guards {
        let flags = Holds::of_flags(self);
        let (nearby, mut guards) = (Nearby::new(self, &flags), Guards::default());
        let trigger_options = format!(
            "SECURITY DEFINER SET search_path = {} SET TimeZone = 'UTC' SET row_security = off SET jit = off",
            self.search_path(catalog)
        );
        let step = function(STEP.0.to_owned(), STEP.1, "STABLE", nearby.step_body());
        guards.functions.push((None, step));
        for id in self.ids().filter(|id| self.needs_guard(*id)) {
            let (dataset, name) = (&self[id], self[id].table.guard_name());
            let bodies = Bodies { model: self, nearby: &nearby, id, name: name.clone(), is_strict };
            let mut add = |suffix: &str, signature: &str, options: &str, body| {
                let own = function(format!("{name}_{suffix}"), signature, options, body);
                guards.functions.push((Some(dataset.name.clone()), own));
                format!("{name}_{suffix}")
            };
            add("keeps", bodies::KEEPS_SIGNATURE, "STABLE", bodies.keeps());
            let mut add_trigger = |suffix, volatility: &str, body| {
                add(suffix, "() RETURNS trigger", &format!("{volatility} {trigger_options}"), body)
            };
            let before = add_trigger("before", "VOLATILE", bodies.before());
            let mut triggers =
                vec![Trigger::new("lapse_guard_truncate", "BEFORE TRUNCATE", "", &before)];
            // A STABLE function sees the tables as they were before the statement, with whatever a cascade has taken.
            if !dataset.table.is_hypertable {
                let after = add_trigger("after", "STABLE", bodies.after(Source::Statement));
                triggers.extend(for_statements(&after));
            }
            if dataset.table.is_partitioned || dataset.table.is_hypertable {
                let each = add_trigger("each", "STABLE", bodies.after(Source::Row));
                triggers.extend(for_rows(&name, &each, bodies.works_without_holds()));
            }
            if dataset.table.is_partitioned {
                let mark = add_trigger("mark", "VOLATILE", bodies.mark());
                triggers.extend(marking_statements(&mark));
            }
            let (table, dataset) = (dataset.table.clone(), dataset.name.clone());
            guards.tables.push(Guard { dataset, table, triggers });
        }
        guards
    }

    /// The functions run with Lapse's rights, so they look in the application's schemas only for its types and their
    /// operators.
    fn search_path(&self, catalog: &Catalog) -> String {
        let pairs = self.links.iter().flat_map(|link| &link.pairs);
        let linked = pairs.flat_map(|pair| [&pair.child, &pair.parent]);
        let typing = self.links.iter().flat_map(|link| &link.when).map(|rule| &rule.column);
        let keys = self.datasets.iter().flat_map(|dataset| &dataset.key);
        let has_own_type = linked.chain(typing).chain(keys).any(|column| {
            let kind = column.element().map_or(column.kind(), |element| element.kind());
            matches!(kind, Kind::CaselessText | Kind::Other) && !column.is_json()
        });
        let own = catalog.search_path.iter().filter(|_| has_own_type);
        format!("pg_catalog, {}pg_temp", String::from_iter(own.map(|name| ident(name) + ", ")))
    }
}

fn for_statements(function: &str) -> [Trigger; 2] {
    let old = "REFERENCING OLD TABLE AS lapse_old";
    let both = format!("{old} NEW TABLE AS lapse_new");
    [
        Trigger::new("lapse_guard_delete", "AFTER DELETE", old, function),
        Trigger::new("lapse_guard_update", "AFTER UPDATE", &both, function),
    ]
}

/// For statements that name a part which has no triggers of its own, such as a partition that is newer than the guard.
fn for_rows(guard: &str, function: &str, always: bool) -> [Trigger; 2] {
    let when = |operation| {
        format!("FOR EACH ROW WHEN (lapse.needs_row_guard('{operation}', '{guard}', {always}))")
    };
    [
        Trigger::new("lapse_guard_each_delete", "AFTER DELETE", &when("DELETE"), function),
        Trigger::new("lapse_guard_each_update", "AFTER UPDATE", &when("UPDATE"), function),
    ]
}

fn marking_statements(function: &str) -> [Trigger; 2] {
    [
        Trigger::new("lapse_guard_begin", "BEFORE DELETE OR UPDATE", "", function),
        Trigger::new("lapse_guard_end", "AFTER DELETE OR UPDATE", "", function),
    ]
}
