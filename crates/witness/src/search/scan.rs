//! Reads each table once, and looks at its text here. So no value reaches the server or its log, and letter
//! case is folded whatever the database's locale.

use std::ops::Range;

use futures_util::TryStreamExt;
use lapse_ledger::{DbError, Fault, Limits, Result, Tx};
use lapse_planner::sql::{ROW, Statement};
use lapse_planner::statements::is_listed;
use lapse_rulebook::{RowAddress, Values};
use sqlx::{AssertSqlSafe, FromRow, Row};

use super::needles::{Form, Needles};
use super::relations::{Relation, relations};

/// One column that has some of the values.
pub struct Place {
    pub relation: Relation,
    pub column: String,
    /// In the order of the rows.
    pub hits: Vec<Hit>,
}

#[derive(Clone, Copy)]
pub struct Hit {
    pub row: RowAddress,
    pub needle: usize,
    /// Whether the column has nothing else.
    pub is_whole: bool,
    /// False where the value may be a part of another, as in `mary_ann@example.org`.
    pub is_sure: bool,
}

#[derive(Default)]
pub struct Outcome {
    pub places: Vec<Place>,
    /// The tables that were not read to their end, each with why.
    pub unfinished: Vec<(Relation, DbError)>,
    pub tables: usize,
}

/// A callback that gets the number of things done, their total, and the name of the next.
pub type Progress<'a> = &'a (dyn Fn(usize, usize, &str) + Sync);

/// `limits` are for each table.
pub async fn search(
    tx: &mut Tx,
    needles: &Needles,
    limits: Limits,
    progress: Progress<'_>,
) -> Result<Outcome> {
    let mut outcome = Outcome::default();
    if needles.is_empty() {
        return Ok(outcome);
    }
    let relations = relations(tx, needles).await?;
    outcome.tables = relations.len();
    for (done, relation) in relations.into_iter().enumerate() {
        progress(done, outcome.tables, &relation.name);
        let mut places = Vec::new();
        let read = async |tx: &mut Tx| scan(tx, &relation, needles, None, &mut places).await;
        let read = match relation.is_here() {
            true => tx.in_savepoint_within(limits, read).await?,
            false => Err(DbError::other("it is a foreign table")),
        };
        outcome.places.extend(places);
        outcome.unfinished.extend(read.err().map(|error| (relation, error)));
    }
    Ok(outcome)
}

pub fn why_unfinished(error: &DbError) -> String {
    match error.fault {
        Fault::Contention => "somebody else has a lock on it".to_owned(),
        Fault::Timeout => "the time limit ran out".to_owned(),
        _ => error.to_string(),
    }
}

/// Reads these pages of each of the relation's parts, or else all of it. What it has found stays in `found` if it fails.
pub async fn scan(
    tx: &mut Tx,
    relation: &Relation,
    needles: &Needles,
    pages: Option<Range<u32>>,
    found: &mut Vec<Place>,
) -> Result<()> {
    let form = |name: &String| match name.as_str() {
        "bytea" => Form::Bytes,
        "tsvector" => Form::Stems,
        _ => Form::Text,
    };
    let forms = Vec::from_iter(relation.types.iter().map(form));
    let read = |(column, form): (&String, &Form)| {
        format!(", r.{column}{}", if *form == Form::Bytes { "::bytea" } else { "::text" })
    };
    let columns = String::from_iter(relation.quoted.iter().zip(&forms).map(read));
    let rows = pages
        .map(|Range { start, end }| format!(" WHERE ctid > '({start},0)' AND ctid < '({end},0)'"));
    let sql = format!(
        "SELECT r.tableoid, r.ctid{columns} FROM {} r{}",
        relation.sql,
        rows.unwrap_or_default()
    );
    let mut rows = sqlx::query(AssertSqlSafe(sql)).persistent(false).fetch(&mut **tx);
    while let Some(row) = rows.try_next().await? {
        for (index, (column, form)) in relation.columns.iter().zip(&forms).enumerate() {
            let Some(bytes) = row.try_get_unchecked::<Option<&[u8]>, _>(index + 2)? else {
                continue;
            };
            let text = String::from_utf8_lossy(bytes);
            for (needle, is_sure) in needles.find(&text, *form) {
                let place =
                    found.iter().position(|place| place.column == *column).unwrap_or_else(|| {
                        found.push(Place {
                            relation: relation.clone(),
                            column: column.clone(),
                            hits: Vec::new(),
                        });
                        found.len() - 1
                    });
                let (row, is_whole) = (RowAddress::from_row(&row)?, needles.is(needle, &text));
                found[place].hits.push(Hit { row, needle, is_whole, is_sure });
            }
        }
    }
    found.sort_by_key(|place| relation.columns.iter().position(|name| *name == place.column));
    Ok(())
}

impl Place {
    pub fn rows(&self) -> Vec<RowAddress> {
        let mut rows = Vec::from_iter(self.hits.iter().map(|hit| hit.row));
        rows.dedup();
        rows
    }

    /// The primary keys of the first few rows.
    pub async fn keys(&self, tx: &mut Tx, most: usize) -> Result<Vec<String>> {
        let Some(key) = &self.relation.key else { return Ok(Vec::new()) };
        let rows = Vec::from_iter(self.rows().into_iter().take(most));
        let (table, is_listed) = (&self.relation.sql, is_listed(ROW));
        let sql = format!("SELECT r.{key}::text FROM {table} r WHERE {is_listed} ORDER BY r.{key}");
        Values::default().of_batch(&rows).column(tx, &Statement::new(sql)).await
    }
}
