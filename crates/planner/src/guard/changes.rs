//! Which of the application's updates the guard refuses. Each test is about [`ROW`] and its [`NEW`].

use std::collections::BTreeSet;

use super::source::NEW;
use crate::catalog::Column;
use crate::model::{Dataset, DatasetId, Link, Model};
use crate::sql::{Cond, ROW, Row, joined, literal, readable};

/// The reasons for which a row may have to stay, as the guard's SQL names them.
pub(super) const EVERY_REASON: &str = "floor,hold,flag,order,path";

impl Model {
    /// The columns that decide whether a row is protected.
    pub(crate) fn guarded_columns(&self, id: DatasetId) -> BTreeSet<&str> {
        let dataset = &self[id];
        let linking = self.anchors(id).into_iter().chain(self.link_values(id, false));
        let others = dataset.age().columns().chain(dataset.hold_flag.as_deref());
        linking.map(|(column, _)| &*column.name).chain(others).collect()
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
        let pairs = pairs.map(|pair| (&pair.child, [ROW, NEW].map(|row| pair.read(row))));
        pairs.chain(links.flat_map(|link| &link.when).map(|rule| watched(&rule.column))).collect()
    }
}

/// Each kind of change that could take a row's protection away, with what must hold for it to be refused. `keeps` tests a
/// row for some of the reasons.
pub(super) fn barred_updates(
    model: &Model,
    id: DatasetId,
    is_strict: bool,
    keeps: impl Fn(Row, &str) -> Cond,
) -> Vec<(Cond, Cond)> {
    let dataset = &model[id];
    let escapes = |reasons| keeps(ROW, reasons).and(keeps(NEW, reasons).not());
    let age = dataset.age();
    let is_backdated = Cond::Sql(format!("{} < {}", age.start(NEW), age.start(ROW)));
    let unflags = |flag| Cond::Sql(ROW.column(flag)).and(Cond::Sql(NEW.column(flag)).not());
    let clocks = age.columns().filter_map(|name| dataset.table.column(name));
    vec![
        (Cond::any(dataset.hold_flag.as_deref().map(unflags)), keeps(ROW, "hold")),
        (moves(&model.anchors(id)), keeps(ROW, EVERY_REASON)),
        (moves(&model.link_values(id, false)), escapes("hold,flag,order")),
        (
            Cond::any(clocks.map(|column| differs(&watched(column)))),
            Cond::any([is_backdated.and(keeps(ROW, "floor,order")), escapes("floor,order")]),
        ),
        (Cond::any((dataset.immutable && is_strict).then(|| is_edited(dataset))), Cond::TRUE),
    ]
}

fn is_edited(dataset: &Dataset) -> Cond {
    // A generated column may follow the flag.
    let computed = dataset.table.columns.iter().filter(|column| column.generated);
    let computed = computed.filter(|column| !dataset.is_key(&column.name));
    let names = computed.map(|column| &column.name).chain(&dataset.hold_flag);
    let free = format!("ARRAY[{}]::text[]", joined(names.map(|name| literal(name)), ", "));
    differs_but_in(&free)
}

/// Whether any byte of the row has changed.
pub(super) fn differs_at_all() -> Cond {
    Cond::Sql(format!("record_image_ne({ROW}.*, {NEW}.*)"))
}

/// Whether any byte has changed outside these columns, which are a text array.
pub(super) fn differs_but_in(columns: &str) -> Cond {
    let (old, new) = (format!("{ROW}.*"), format!("{NEW}.*"));
    let [old, new] = [&old, &new].map(|row| with_values_of(row, Row::Named("r.*"), columns));
    Cond::Sql(format!("record_image_ne({old}, {new})"))
}

/// A copy of `row` in which these columns have their values from `other`.
pub(super) fn with_values_of(row: &str, other: Row, columns: &str) -> String {
    format!(
        "jsonb_populate_record({row}, (SELECT coalesce(jsonb_object_agg(field.key, field.value), '{{}}')\n\
         FROM jsonb_each({}::jsonb) field WHERE field.key = ANY({columns})))",
        readable(&format!("to_json({other})"))
    )
}

/// A column, with what is read from it before and after an UPDATE.
type Watched<'a> = (&'a Column, [String; 2]);

fn watched(column: &Column) -> Watched<'_> {
    (column, [ROW, NEW].map(|row| row.column(&column.name)))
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
