//! Where a table's quirks get in the way of what the policy does to it.

use lapse_policy::{KeyPath, Problem};

use crate::model::{Assignment, DatasetId, Model, Value};
use crate::schema::Quirk;

pub(super) fn problems(model: &Model, id: DatasetId, is_guarded: bool) -> Vec<Problem> {
    let (dataset, mut problems) = (&model[id], Vec::new());
    let at = KeyPath::dataset(&dataset.name);
    for quirk in &dataset.quirks {
        match quirk {
            Quirk::NullsCollide(index, is_total) => {
                problems.extend(writes(model, id).filter_map(|(at, rules)| {
                    colliding_nulls(model, id, (at, &rules), index, *is_total)
                }))
            }
            Quirk::Generated(column, None)
                if is_guarded && model.guarded_columns(id).contains(&**column) =>
            {
                let message = format!(
                    "the guard can't work out `{column}`: the partitions generate it differently"
                );
                problems
                    .push(Problem::error(at.clone(), message).fix("give them all one expression"));
            }
            Quirk::Unidentified(table) => {
                let message = format!(
                    "{table} is published and has no replica identity, so PostgreSQL refuses to change its rows"
                );
                let fix = format!("ALTER TABLE {table} REPLICA IDENTITY FULL");
                problems.push(Problem::warning(at.clone(), message).fix(fix));
            }
            _ => {}
        }
    }
    problems
}

/// The sets of values that Lapse writes into a row together, each with where the policy asks for it.
fn writes(model: &Model, id: DatasetId) -> impl Iterator<Item = (KeyPath, Vec<Assignment>)> {
    let (dataset, at) = (&model[id], KeyPath::dataset(&model[id].name));
    let own = [
        (at.join("anonymize"), dataset.rewrite.clone()),
        (at.join("clearable"), dataset.clear.clone()),
    ];
    let cuts = dataset.links.iter().enumerate().filter(|(_, link)| model[**link].is_ever_cleared());
    own.into_iter()
        .chain(cuts.map(move |(index, link)| (at.join("links").join(index), model.clearing(*link))))
}

/// An error where any two such rows collide, and a warning where only some do.
fn colliding_nulls(
    model: &Model,
    id: DatasetId,
    (at, rules): (KeyPath, &[Assignment]),
    index: &[String],
    is_total: bool,
) -> Option<Problem> {
    let value =
        |name: &String| rules.iter().find(|rule| rule.column.name == *name).map(|rule| &rule.value);
    let name = index.iter().find(|name| matches!(value(name), Some(Value::Null)))?;
    let key = &model[id].key;
    let has_key = !key.is_empty()
        && key.iter().all(|key| index.contains(&key.name) && value(&key.name).is_none());
    if has_key || index.iter().any(|name| matches!(value(name), Some(Value::Random { .. }))) {
        return None;
    }
    let is_certain = is_total
        && index.iter().all(|name| matches!(value(name), Some(Value::Null | Value::Constant(_))));
    let message = format!(
        "`{name}` is in a unique index with NULLS NOT DISTINCT, so two NULLs would collide"
    );
    Some(
        if is_certain { Problem::error } else { Problem::warning }(at, message)
            .fix("use a `template`, delete the rows instead, or make the index NULLS DISTINCT"),
    )
}
