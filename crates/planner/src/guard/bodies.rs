//! The PL/pgSQL of a dataset's guard.

use std::collections::BTreeSet;

use crate::catalog::{Column, Generation};
use crate::model::{DatasetId, Link, Model};
use crate::rules::lasting_protections;
use crate::sql::{Cond, Now, ROW, Row, Statement, literal};

const OLD: Row = Row::Named("OLD");
const NEW: Row = Row::Named("NEW");

/// The arguments are the current time, the row, and the reasons for keeping it that count.
pub(super) const KEEPS_SIGNATURE: &str = "(timestamp, r record, reasons text[]) RETURNS boolean";
const EVERY_REASON: &str = "floor,hold,flag,order,path";

impl Model {
    /// Whether a row is protected. `None` if none of this dataset ever can be.
    pub(super) fn keeps_body(&self, id: DatasetId) -> Option<String> {
        let mut statements = String::new();
        // Each test is a statement of its own, so that it is planned only if it is reached.
        for (reason, table, test) in lasting_protections(self, id) {
            if test != Cond::FALSE {
                let has_rows = table.map(|table| format!(" AND EXISTS (SELECT FROM {table})"));
                let applies = format!("'{reason}' = ANY(reasons){}", has_rows.unwrap_or_default());
                let keeps = format!("IF ({}) THEN RETURN true; END IF;", test.is_true());
                statements += &format!("IF {applies} THEN\n{keeps}\nEND IF;\n");
            }
        }
        let body = format!("#variable_conflict use_column\nBEGIN\n{statements}RETURN false;\nEND");
        (!statements.is_empty()).then(|| Statement(body).numbered(&[Now]))
    }

    /// The columns whose change fires the guard. An empty list means every column.
    pub(super) fn watched_columns(&self, id: DatasetId) -> Vec<String> {
        let names = self.guarded_columns(id).into_iter();
        names.filter(|_| !self[id].immutable).map(str::to_owned).collect()
    }

    /// The columns that decide whether a row is protected.
    pub(crate) fn guarded_columns(&self, id: DatasetId) -> BTreeSet<&str> {
        let dataset = &self[id];
        let linking = self.anchors(id).into_iter().chain(self.link_values(id, false));
        let others = dataset.age().columns().chain(dataset.hold_flag.as_deref());
        linking.map(|(column, _)| &*column.name).chain(others).collect()
    }

    /// A BEFORE trigger sees no generated value in the new row, and no virtual one in the old.
    fn generating_statements(&self, id: DatasetId, row: Row) -> String {
        let guarded = self.guarded_columns(id);
        let statement = |column: &Column| match &column.generation {
            Some(Generation::Expression(expression)) if guarded.contains(&*column.name) => {
                // As text, so that no column is taken for a variable.
                let query = literal(&format!("SELECT {expression} FROM (SELECT ($1).*) own"));
                Some(format!("EXECUTE {query} INTO {} USING {row};\n", row.column(&column.name)))
            }
            _ => None,
        };
        let statements: BTreeSet<_> = self[id].table.columns.iter().filter_map(statement).collect();
        statements.into_iter().collect()
    }

    /// The columns that say which row this is, and whose.
    fn anchors(&self, id: DatasetId) -> Vec<Watched<'_>> {
        let referenced = self.links_into(id).flat_map(|link| &link.pairs);
        let identity = self[id].key.iter().chain(referenced.map(|pair| &pair.parent));
        identity.map(watched).chain(self.link_values(id, true)).collect()
    }

    fn link_values(&self, id: DatasetId, owning: bool) -> Vec<Watched<'_>> {
        let is_chosen = |link: &&Link| (link.on_delete.owns() || link.owns_parent) == owning;
        let links = self.links_of(id).filter(is_chosen);
        let pairs = links.clone().flat_map(|link| &link.pairs);
        let pairs = pairs.map(|pair| (&pair.child, [OLD, NEW].map(|row| pair.read(row))));
        pairs.chain(links.flat_map(|link| &link.when).map(|rule| watched(&rule.column))).collect()
    }

    pub(super) fn trigger_body(&self, id: DatasetId, keeps: &str) -> String {
        let dataset = &self[id];
        let keeps = |row: Row, reasons: &str| {
            Cond::Sql(format!("lapse.{keeps}(moment, {row}, '{{{reasons}}}')"))
        };
        let escapes = |reasons| keeps(OLD, reasons).and(keeps(NEW, reasons).not());
        let age = dataset.age();
        let is_backdated = Cond::Sql(format!("{} < {}", age.start(NEW), age.start(OLD)));
        let unflags = |flag| Cond::Sql(OLD.column(flag)).and(Cond::Sql(NEW.column(flag)).not());
        let clocks = age.columns().filter_map(|name| dataset.table.column(name));
        let updates = [
            (Cond::any(dataset.hold_flag.as_deref().map(unflags)), keeps(OLD, "hold")),
            (moves(&self.anchors(id)), keeps(OLD, EVERY_REASON)),
            (moves(&self.link_values(id, false)), escapes("hold,flag,order")),
            (
                Cond::any(clocks.map(|column| differs(&watched(column)))),
                Cond::any([is_backdated.and(keeps(OLD, "floor,order")), escapes("floor,order")]),
            ),
        ];
        let refuse = |test: &Cond| {
            let (name, test) = (literal(&dataset.name), test.is_true());
            format!("IF {test} THEN PERFORM lapse.refuse(TG_OP, {name}); END IF;")
        };
        let update = |(change, is_barred): &(Cond, Cond)| {
            (*change != Cond::FALSE).then(|| {
                let (change, refusal) = (change.is_true(), refuse(is_barred));
                format!("IF {change} THEN\nPERFORM lapse.await_holds(false);\n{refusal}\nEND IF;\n")
            })
        };
        let table = dataset.table.sql();
        let in_table =
            format!("(TG_RELID = {}::regclass OR {ROW}.tableoid = TG_RELID)", literal(&table));
        let is_kept = Cond::Sql(in_table).and(keeps(Row::Named("r.*"), EVERY_REASON));
        let any_kept = Cond::exists(&table, ROW, is_kept);
        let [old, new] = [OLD, NEW].map(|row| self.generating_statements(id, row));
        format!(
            "#variable_conflict use_variable\n\
             DECLARE moment timestamp := lapse.now() AT TIME ZONE 'UTC'; edited record;\nBEGIN\n\
             IF TG_OP = 'TRUNCATE' THEN\nPERFORM lapse.await_holds(true);\n{}\nRETURN NULL;\n\
             ELSIF TG_OP = 'DELETE' THEN\n{old}PERFORM lapse.await_holds(false);\n{}\nRETURN OLD;\nEND IF;\n\
             {old}{new}{}{}RETURN NEW;\nEND",
            refuse(&any_kept),
            refuse(&keeps(OLD, EVERY_REASON)),
            self.edit_statements(id).map_or(String::new(), |copy| {
                format!("{copy}{}\n", refuse(&Cond::Sql("edited *<> OLD".to_owned())))
            }),
            updates.iter().filter_map(update).collect::<String>()
        )
    }

    /// For an immutable dataset, makes `edited` the new row without the changes that are no edit.
    fn edit_statements(&self, id: DatasetId) -> Option<String> {
        let dataset = Some(&self[id]).filter(|dataset| dataset.immutable)?;
        // A BEFORE trigger doesn't see the new value of a generated column.
        let computed = dataset.table.columns.iter().filter(|column| column.generated);
        let computed = computed.filter(|column| !dataset.is_key(&column.name));
        let names = computed.map(|column| &column.name).chain(&dataset.hold_flag);
        let copy = |name: &String| {
            format!("{} := {};\n", Row::Named("edited").column(name), OLD.column(name))
        };
        Some(format!("edited := NEW;\n{}", names.map(copy).collect::<String>()))
    }
}

/// A column, with what is read from it before and after an UPDATE.
type Watched<'a> = (&'a Column, [String; 2]);

fn watched(column: &Column) -> Watched<'_> {
    (column, [OLD, NEW].map(|row| row.column(&column.name)))
}

fn differs((_, [old, new]): &Watched) -> Cond {
    Cond::Sql(format!("{old} IS DISTINCT FROM {new}"))
}

/// Whether an UPDATE changes one of the values. Filling in a NULL doesn't count, since it takes the row from no owner.
fn moves(values: &[Watched]) -> Cond {
    let mut seen = BTreeSet::new();
    let values = values.iter().filter(|(_, read)| seen.insert(read));
    let was_set = |(_, [old, _]): &Watched| Cond::Sql(format!("{old} IS NOT NULL"));
    Cond::any(values.map(|value| was_set(value).and(differs(value))))
}
