//! The PL/pgSQL of a dataset's guard.
//!
//! A trigger first asks, of all its rows as a set, whether any is near a hold. Only then does it test them one by one.
//! PL/pgSQL plans a query when it is first reached, so while nothing is protected no column's name or type matters.

use lapse_policy::OnDelete;

use super::changes::{
    EVERY_REASON, barred_updates, differs_at_all, differs_but_in, with_values_of,
};
use super::notes::{histories, noting_owners, queuing_leftovers};
use super::source::Source;
use crate::model::{DatasetId, Model};
use crate::rules::{Nearby, Probe, Start};
use crate::sql::{Cond, ROW, Row, Statement, joined, literal};

/// The arguments are the current time, the row, and the reasons for keeping it that count.
pub(super) const KEEPS_SIGNATURE: &str = "(timestamp, r record, reasons text[]) RETURNS boolean";
const NOW: &str = "(lapse.now() AT TIME ZONE 'UTC')";
/// Up to this many rows, a plan that looks each one up is quicker than making a new plan.
const FEW_ROWS: usize = 100;
const PERMIT: &str = "FROM lapse.permits WHERE transaction = pg_current_xact_id_if_assigned()";
const WAIT_FOR_HOLD: &str = "pg_advisory_xact_lock_shared(x'6c617073'::integer, 3)";
const VARIABLES: &str = "#variable_conflict use_column
DECLARE writer text := 'application'; starts text[]; narrows boolean; is_stale boolean := false; is_bulk boolean := true;
is_near boolean := false; is_barred boolean := false; unused text; size bigint;";

/// The columns that a statement which no hold stops may change in a protected row.
fn permitted_columns() -> String {
    format!("ARRAY(SELECT unnest(columns) {PERMIT})")
}

pub(super) struct Bodies<'a> {
    pub(super) model: &'a Model,
    pub(super) nearby: &'a Nearby<'a>,
    pub(super) id: DatasetId,
    pub(super) name: String,
    /// Whether floors and `immutable` stand against the application too.
    pub(super) is_strict: bool,
}

impl Bodies<'_> {
    /// Whether one row is protected.
    pub(super) fn keeps(&self) -> String {
        let mut statements = String::new();
        for (reason, table, test) in self.nearby.protections(self.id) {
            if test != Cond::FALSE {
                let has_rows = table.map(|table| format!(" AND EXISTS (SELECT FROM {table})"));
                let applies = format!("'{reason}' = ANY(reasons){}", has_rows.unwrap_or_default());
                let keeps = format!("IF ({}) THEN RETURN true; END IF;", test.is_true());
                statements += &format!("IF {applies} THEN\n{keeps}\nEND IF;\n");
            }
        }
        let body = format!("#variable_conflict use_column\nBEGIN\n{statements}RETURN false;\nEND");
        Statement(body).at("$1")
    }

    /// Whether the application's statements have to be looked at though the ledger has no hold.
    pub(super) fn works_without_holds(&self) -> bool {
        self.is_strict && self.model[self.id].is_retained()
            || !self.nearby.flags_above(self.id).is_empty()
            || !histories(self.model, self.id).is_empty()
    }

    /// For DELETE and UPDATE. A statement that is older than a hold can't be judged by its own snapshot, so it has to be
    /// tried again if it may touch what that hold covers.
    pub(super) fn after(&self, source: Source) -> String {
        let (dataset, name) = (&self.model[self.id], &self.name);
        let (old, pairs) = (source.executed_old(dataset), source.pairs(dataset));
        let any_pair = |test: Cond| {
            let query = format!("SELECT EXISTS (SELECT FROM {pairs} WHERE {test})");
            source.execute(&query, "is_barred")
        };
        let any_row = |test: Cond| {
            source.execute(&format!("SELECT {}", Cond::exists(&old, ROW, test)), "is_barred")
        };
        let size = match source {
            Source::Row => "1".to_owned(),
            _ => {
                format!("(SELECT count(*) FROM (SELECT FROM lapse_old LIMIT {}) few)", FEW_ROWS + 1)
            }
        };
        let refuse = format!("PERFORM lapse.refuse(TG_OP, {});", literal(&dataset.name));
        let has_keep_link = (self.model.links_of(self.id))
            .any(|link| link.on_delete == OnDelete::Keep && !link.is_for_strays());
        let carried = match has_keep_link {
            true => format!(
                "IF writer = 'key' AND TG_OP = 'UPDATE' THEN\n{}IF is_barred THEN {refuse} END IF;\nEND IF;\n",
                any_pair(differs_at_all())
            ),
            false => String::new(),
        };
        let updates = barred_updates(self.model, self.id, self.is_strict, |row, reasons| {
            self.keeps_from_application(row, reasons)
        });
        let keeps = self.keeps_row(ROW, EVERY_REASON);
        let if_changed = |change: Cond, test: Cond| match change == Cond::FALSE {
            true => change,
            false => Cond::Sql(format!("CASE WHEN {change} THEN {} END", test.is_true())),
        };
        let moves = any_pair(Cond::any(updates.iter().map(|(change, _)| change.clone())));
        let update =
            any_pair(Cond::any(updates.into_iter().map(|(one, two)| if_changed(one, two))));
        let side_effect = any_pair(if_changed(differs_at_all(), keeps.clone()));
        let access = any_pair(if_changed(keeps.clone(), differs_but_in(&permitted_columns())));
        let delete = any_row(self.keeps_from_application(ROW, EVERY_REASON));
        format!(
            "{VARIABLES}\nBEGIN
IF current_setting('lapse.has_permit', true) = 'on' THEN
writer := lapse.writer(TG_OP || ' {name}');
IF writer = 'lapse' THEN RETURN NULL; END IF;
END IF;
IF TG_OP = 'DELETE' OR writer <> 'application' THEN unused := {WAIT_FOR_HOLD}; END IF;
SELECT datasets, is_narrowed, {size} INTO starts, narrows, size FROM lapse.scope_starts;
IF size = 0 THEN RETURN NULL; END IF;
is_stale := lapse.misses_holds();
is_bulk := is_stale OR size > {FEW_ROWS};
IF is_stale THEN is_near := current_setting('transaction_isolation') NOT LIKE 'read %'; END IF;
{carried}{}IF is_near AND is_stale THEN
IF TG_OP = 'UPDATE' AND writer = 'application' THEN\n{moves}ELSE is_barred := true; END IF;
IF is_barred AND writer = 'application' THEN
RAISE serialization_failure USING MESSAGE = 'could not serialize access: retry the transaction';
END IF;
is_barred := is_barred AND writer <> 'access';
END IF;
IF is_near AND NOT is_barred THEN
IF TG_OP = 'DELETE' AND writer = 'application' THEN\n{delete}ELSIF TG_OP = 'DELETE' THEN\n{}\
ELSIF writer = 'application' THEN\n{update}ELSIF writer = 'access' THEN\n{access}ELSE\n{side_effect}END IF;
END IF;
IF is_barred THEN {refuse} END IF;
{}{}RETURN NULL;\nEND",
            self.probes(source),
            any_row(keeps),
            noting_owners(self.model, self.id, source),
            queuing_leftovers(self.model, self.id, source),
        )
    }

    /// A statement on a partitioned table says here, for its duration, that its own trigger will see all its rows.
    pub(super) fn mark(&self) -> String {
        let depth = "CASE TG_WHEN WHEN 'BEFORE' THEN (pg_trigger_depth() - 1)::text ELSE '' END";
        format!("BEGIN PERFORM set_config('lapse.{}', {depth}, true); RETURN NULL; END", self.name)
    }

    /// For TRUNCATE, and for the trigger that spares rows.
    pub(super) fn before(&self) -> String {
        let (dataset, source) = (&self.model[self.id], Source::Table);
        let any_row = |test: Cond| {
            let rows = Cond::exists(&source.executed_old(dataset), ROW, test);
            source.execute(&format!("SELECT {rows}"), "is_barred")
        };
        let name = literal(&dataset.name);
        format!(
            "{VARIABLES} edited record;\nBEGIN
IF current_setting('lapse.has_permit', true) = 'on' THEN writer := lapse.writer(TG_OP || ' {}'); END IF;
IF TG_OP <> 'TRUNCATE' THEN\n{}END IF;
unused := {WAIT_FOR_HOLD};
SELECT datasets, is_narrowed INTO starts, narrows FROM lapse.scope_starts;
IF current_setting('transaction_isolation') NOT LIKE 'read %'
AND (starts <> '{{}}' OR lapse.misses_holds() OR {}) THEN
RAISE feature_not_supported USING MESSAGE = 'a guarded table is truncated only under READ COMMITTED';
END IF;
{}IF is_near AND writer = 'application' THEN\n{}ELSIF is_near THEN\n{}END IF;
IF is_barred THEN PERFORM lapse.refuse(TG_OP, {name}); END IF;
RETURN NULL;\nEND",
            self.name,
            self.sparing(),
            self.is_strict && dataset.is_retained(),
            self.probes(source),
            any_row(self.keeps_from_application(ROW, EVERY_REASON)),
            any_row(self.keeps_row(ROW, EVERY_REASON)),
        )
    }

    /// Skips the change of a protected row. If that is Lapse's own, only what a trigger has added to it is left out.
    fn sparing(&self) -> String {
        let (model, dataset) = (self.model, &self.model[self.id]);
        // Skipping a cascade would leave the row with a foreign key to nothing.
        let enforced = model.links_of(self.id).filter(|link| link.is_enforced);
        let is_cascade = enforced
            .map(|link| link.is_set(ROW).and(model.any_parent(link, ROW, Cond::TRUE).not()));
        let may_spare = self.keeps_row(ROW, EVERY_REASON).and(Cond::any(is_cascade).not());
        let may_spare = Cond::exists(&Source::Row.old(dataset), ROW, may_spare);
        format!(
            "IF TG_OP = 'DELETE' THEN edited := OLD; ELSE edited := NEW; END IF;
IF writer IN ('application', 'lapse') OR NOT EXISTS (SELECT {PERMIT} AND spares) THEN RETURN edited; END IF;
IF NOT {may_spare} THEN RETURN edited; END IF;
IF writer = 'access' THEN edited := {}; ELSE edited := NULL; END IF;
UPDATE lapse.permits SET spared = {} WHERE transaction = pg_current_xact_id_if_assigned();
RETURN edited;\n",
            with_values_of("OLD", Row::Named("NEW"), &permitted_columns()),
            literal(&dataset.name),
        )
    }

    /// Sets `is_near` if some row may be protected.
    fn probes(&self, source: Source) -> String {
        let (model, dataset) = (self.model, &self.model[self.id]);
        let (old, executed) = (source.old(dataset), source.executed_old(dataset));
        let mut statements = String::new();
        if dataset.is_retained() {
            let applies = if self.is_strict { "" } else { " AND writer <> 'application'" };
            let rows = Cond::exists(&executed, ROW, self.nearby.is_under_floor(self.id));
            let test = source.execute(&Statement(format!("SELECT {rows}")).at(NOW), "is_near");
            statements += &format!("IF NOT is_near{applies} THEN\n{test}END IF;\n");
        }
        let probes = self.nearby.probes(self.id, &old, &executed);
        for Probe { start, for_few, for_many } in probes {
            let mut test = source.execute(&format!("SELECT {for_many}"), "is_near");
            if source != Source::Table {
                test = format!("IF is_bulk THEN\n{test}ELSE is_near := {for_few};\nEND IF;\n");
            }
            statements += &match start {
                Start::Datasets(ids) => {
                    let names = joined(ids.iter().map(|id| literal(&model[*id].name)), ", ");
                    format!(
                        "IF NOT is_near AND (is_stale OR starts && ARRAY[{names}]) THEN\n{test}END IF;\n"
                    )
                }
                Start::Narrowed => {
                    format!("IF NOT is_near AND (is_stale OR narrows) THEN\n{test}END IF;\n")
                }
                // No ledger says that nothing is flagged, so after a migration the flags themselves have to.
                Start::Flags => format!(
                    "IF NOT is_near THEN BEGIN\n{test}EXCEPTION WHEN syntax_error_or_access_rule_violation THEN\n\
                     IF lapse.is_any_flagged(ARRAY[{}]) THEN RAISE; END IF;\nEND; END IF;\n",
                    self.flags()
                ),
            };
        }
        statements
    }

    fn flags(&self) -> String {
        let flag = |id: DatasetId| {
            let dataset = &self.model[id];
            let (table, column) = (dataset.table.sql(), dataset.hold_flag.as_deref()?);
            Some(format!("[{}, {}]", literal(&table), literal(column)))
        };
        joined(self.nearby.flags_above(self.id).into_iter().filter_map(flag), ", ")
    }

    fn keeps_row(&self, row: Row, reasons: &str) -> Cond {
        Cond::Sql(format!("lapse.{}_keeps({NOW}, {row}.*, '{{{reasons}}}')", self.name))
    }

    fn keeps_from_application(&self, row: Row, reasons: &str) -> Cond {
        let counts = |reason: &&str| self.is_strict || *reason != "floor";
        self.keeps_row(row, &joined(reasons.split(',').filter(counts), ","))
    }
}
