//! Reads each table once, and looks at its text here. So no value reaches the server or its log, and letter
//! case is folded whatever the database's locale.

use futures_util::TryStreamExt;
use lapse_ledger::{DbError, Fault, Limits, Result, Tx};
use lapse_planner::sql::{ROW, Statement};
use lapse_planner::statements::is_listed;
use lapse_rulebook::{RowAddress, Values};
use sqlx::{AssertSqlSafe, FromRow, Row};

use super::needles::{Form, Needles};
use super::relations::{self, Relation};

/// One column that has some of the values.
pub struct Place {
    pub relation: Relation,
    pub column: String,
    /// In the order of the rows.
    pub hits: Vec<Hit>,
    /// What the first row with a hit has in this column.
    pub(crate) example: String,
    pub(crate) is_json: bool,
}

#[derive(Clone, Copy)]
pub struct Hit {
    pub row: RowAddress,
    pub needle: usize,
    /// Whether the column has nothing else.
    pub is_whole: bool,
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
    let relations = relations::list(tx, needles).await?;
    outcome.tables = relations.len();
    for (done, relation) in relations.into_iter().enumerate() {
        progress(done, outcome.tables, &relation.name);
        let place = |(column, kind): (&String, &String)| Place {
            is_json: kind.starts_with("json"),
            relation: relation.clone(),
            column: column.clone(),
            hits: Vec::new(),
            example: String::new(),
        };
        let mut places = Vec::from_iter(relation.columns.iter().zip(&relation.types).map(place));
        let read = async |tx: &mut Tx| scan(tx, &relation, needles, &mut places).await;
        let read = match relation.is_here() {
            true => tx.in_savepoint_within(limits, read).await?,
            false => Err(DbError::other("it is a foreign table")),
        };
        outcome.places.extend(places.into_iter().filter(|place| !place.hits.is_empty()));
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

async fn scan(
    tx: &mut Tx,
    relation: &Relation,
    needles: &Needles,
    places: &mut [Place],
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
    let sql = format!("SELECT r.tableoid, r.ctid{columns} FROM {} r", relation.sql);
    let mut rows = sqlx::query(AssertSqlSafe(sql)).persistent(false).fetch(&mut **tx);
    while let Some(row) = rows.try_next().await? {
        for ((place, form), index) in places.iter_mut().zip(&forms).zip(2..) {
            let Some(bytes) = row.try_get_unchecked::<Option<&[u8]>, _>(index)? else { continue };
            let text = String::from_utf8_lossy(bytes);
            for needle in needles.find(&text, *form) {
                if place.hits.is_empty() {
                    place.example = text.to_string();
                }
                let row = RowAddress::from_row(&row)?;
                place.hits.push(Hit { row, needle, is_whole: needles.is(needle, &text) });
            }
        }
    }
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
