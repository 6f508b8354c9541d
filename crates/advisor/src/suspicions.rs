//! What only the rows themselves can show to be wrong.

use lapse_planner::catalog::Column;
use lapse_planner::model::{Dataset, Link, Model, Reading};
use lapse_planner::sql::{Cond, ROW, literal};
use lapse_policy::{ClockUnit, Concern, KeyPath, Problem};

use crate::advice::leftovers::{KEY_FIX, personal_key};
use crate::guesses::Personal;
use crate::probes::readable;

const FEW_ROWS: usize = 1000;
const MANY_ROWS: usize = 1_000_000;
const ROWS_NAMED: usize = 5;

/// A query on some rows, and the warning to give unless it selects NULL. What it selects is added to the message.
pub struct Suspicion {
    pub sql: String,
    pub problem: Problem,
}

pub fn suspicions(model: &Model) -> Vec<Suspicion> {
    let mut suspicions = Vec::new();
    for id in readable(model) {
        let dataset = &model[id];
        for (name, reading) in &dataset.clock.readings {
            suspicions.extend(wrong_unit(dataset, name, *reading));
        }
        suspicions.extend(addresses_as_keys(dataset));
        let links = Vec::from_iter(model.links_of(id));
        for (index, link) in links.iter().enumerate() {
            suspicions.extend(unread_list(model, index, link));
            suspicions.extend(unread_text(model, index, link));
            suspicions.extend(uncovered_rows(model, index, &links));
        }
    }
    suspicions
}

/// For a key whose name doesn't give that away.
fn addresses_as_keys(dataset: &Dataset) -> Option<Suspicion> {
    let [key] = &dataset.key[..] else { return None };
    if dataset.kind.is_none() || !key.kind().is_text() || Personal::of(key, true).is_some() {
        return None;
    }
    let message = format!("{}: `{}`", personal_key(dataset), key.name);
    let problem = Problem::warning(KeyPath::dataset(&dataset.name).join("key"), message);
    Some(Suspicion {
        sql: format!(
            "SELECT max('') FROM (SELECT {}::text FROM {} {ROW} LIMIT {FEW_ROWS}) sample (value) WHERE value COLLATE \"C\" LIKE '_%@_%._%'",
            ROW.column(&key.name),
            dataset.table.sql()
        ),
        problem: problem.about(Concern::Key, format!("{}.{}", dataset.name, key.name)).fix(KEY_FIX),
    })
}

/// A path finds nothing in YAML, or in what PHP has serialized.
fn unread_text(model: &Model, index: usize, link: &Link) -> Option<Suspicion> {
    let dataset = &model[link.child];
    let column =
        &link.pairs.first().filter(|pair| pair.path.is_some() && !pair.child.is_json())?.child;
    let message =
        format!("no sampled row has JSON in `{}`, so this link finds no id", model.place_of(link));
    let problem = Problem::warning(dataset.link_path(index), message);
    Some(Suspicion {
        sql: format!(
            "SELECT CASE count(value) WHEN 0 THEN max('') END FROM (SELECT {} FROM {} {ROW}\n\
             WHERE {} <> '' AND {} LIMIT {FEW_ROWS}) sample (value)",
            column.json(ROW),
            dataset.table.sql(),
            ROW.column(&column.name),
            link.applies(ROW)
        ),
        problem: problem
            .about(Concern::Uncovered, model.place_of(link))
            .fix("link the rows by another column"),
    })
}

fn unread_list(model: &Model, index: usize, link: &Link) -> Option<Suspicion> {
    let dataset = &model[link.child];
    let pair = link.pairs.first().filter(|_| link.element.is_none())?;
    let path = pair.path.as_ref()?;
    let message = format!(
        "some rows of `{}` have a list at `{}`, in which this link finds no id",
        dataset.name, path.0
    );
    let problem = Problem::warning(dataset.link_path(index), message);
    Some(Suspicion {
        sql: format!(
            "SELECT max('') FROM (SELECT {}::jsonb #> {} FROM {} {ROW} WHERE {} LIMIT {FEW_ROWS}) sample (value)\n\
             WHERE jsonb_typeof(value) = 'array'",
            pair.child.json(ROW),
            path.sql(),
            dataset.table.sql(),
            link.applies(ROW)
        ),
        problem: problem
            .about(Concern::Uncovered, model.place_of(link))
            .fix(format!("write `path = \"{}.*\"`, with \"detach\"", path.0)),
    })
}

/// Looks for rows that no `when` covers, once for each group of links that give one key several fates or share a
/// foreign key. An id beside a type column is left out, since its other types may be anything.
fn uncovered_rows(model: &Model, index: usize, links: &[&Link]) -> Option<Suspicion> {
    let link = links[index];
    let dataset = &model[link.child];
    let is_alike = |other: &&Link| other.reads_like(link);
    let alike = Vec::from_iter(links.iter().copied().filter(is_alike));
    let is_split =
        alike.iter().any(|other| other.is_for_strays() || other.on_delete != link.on_delete);
    let is_first = !links[..index].iter().any(is_alike);
    if !is_split || !is_first || !alike.iter().all(|link| link.is_conditional()) {
        return None;
    }
    let is_covered =
        Cond::any(alike.iter().filter(|link| !link.is_for_strays()).map(|link| link.applies(ROW)));
    let is_set = link.without_when().is_set(ROW);
    let mut told =
        Vec::from_iter(alike.iter().flat_map(|link| &link.when).map(|rule| &rule.column));
    told.sort_by_key(|column| &column.name);
    told.dedup_by_key(|column| &column.name);
    let id = dataset.key_text(ROW).filter(|_| dataset.key.iter().all(|key| !key.kind().is_text()));
    let values = Vec::from_iter(told.into_iter().map(telling)).join(" || ', ' || ");
    let message = format!("no `when` covers some rows of `{}`", model.place_of(link));
    let fix = match alike.iter().any(|link| link.is_for_strays()) {
        true => "add a link for them: until then, they stop the deletion of their parents",
        false => "add a link for them: they stay as they are when their parents go",
    };
    let problem = Problem::warning(dataset.link_path(index), message);
    Some(Suspicion {
        sql: format!(
            "SELECT ', like ' || string_agg(concat(id || ' ', '(', words, ')'), ', ') FROM (\n\
             SELECT {}, {values} FROM (SELECT * FROM {} LIMIT {MANY_ROWS}) {ROW}\nWHERE {} LIMIT {ROWS_NAMED}) found (id, words)",
            id.as_deref().unwrap_or("NULL::text"),
            dataset.table.sql(),
            is_set.and(is_covered.not())
        ),
        problem: problem.about(Concern::Uncovered, model.place_of(link)).fix(fix),
    })
}

/// The column with its value, unless that is more than a word and so may be personal.
fn telling(column: &Column) -> String {
    let value = format!("{}::text", ROW.column(&column.name));
    let name = literal(&format!("{} = ", column.name));
    let is_a_word = format!("{value} COLLATE \"C\" ~ '^[[:alnum:]_:-]{{1,40}}$'");
    format!(
        "{name} || CASE WHEN {value} IS NULL THEN 'NULL' WHEN {is_a_word} THEN {value} ELSE '...' END"
    )
}

/// With the wrong unit, no row is ever due.
fn wrong_unit(dataset: &Dataset, name: &str, reading: Reading) -> Option<Suspicion> {
    // From 1973 until 5138.
    let (unit, least, most) = match reading {
        Reading::Epoch(ClockUnit::Seconds) => ("seconds", "1e8", "1e11"),
        Reading::Epoch(ClockUnit::Milliseconds) => ("milliseconds", "1e11", "1e14"),
        _ => return None,
    };
    let (column, table) = (ROW.column(name), dataset.table.sql());
    let message = format!("values of the clock `{name}` don't look like {unit} since 1970");
    let problem = Problem::warning(KeyPath::dataset(&dataset.name).join("clock_unit"), message);
    let problem = problem.about(Concern::Clock, format!("{}.{name}", dataset.name));
    let sql = format!(
        "SELECT CASE WHEN avg((value NOT BETWEEN {least} AND {most})::integer) > 0.1 THEN '' END\n\
         FROM (SELECT {column} FROM {table} {ROW} WHERE {column} > 0 LIMIT {FEW_ROWS}) sample (value)"
    );
    Some(Suspicion { sql, problem: problem.fix("correct `clock_unit`") })
}
