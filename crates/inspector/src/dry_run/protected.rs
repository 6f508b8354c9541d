//! Finds which of many rows are protected. No row on the way is looked at twice.

use std::collections::{BTreeMap, HashMap, HashSet};

use lapse_ledger::Tx;
use lapse_planner::rules::{Coverage, Holds, Stages};
use lapse_planner::sql::{Cond, ROW, Statement};
use lapse_planner::statements::{in_batch, select};
use lapse_rulebook::{Error, RowAddress, Values};

use super::ROWS_PER_QUERY;

/// The rows to ask about, by dataset and by whether a pinned row counts as protected.
pub(super) type Questions<'a> = BTreeMap<(&'a str, bool), Vec<RowAddress>>;

/// A row, at a stage of the search.
type Visit = (usize, RowAddress);

#[derive(Default)]
struct Search {
    /// Each visit, with the visits that led to it.
    visits: HashMap<Visit, Vec<Visit>>,
    pending: BTreeMap<usize, Vec<RowAddress>>,
}

impl Search {
    fn visit(&mut self, visit @ (stage, row): Visit, from: Option<Visit>) {
        let new = || {
            self.pending.entry(stage).or_default().push(row);
            Vec::new()
        };
        self.visits.entry(visit).or_insert_with(new).extend(from);
    }

    fn leading_to(mut self, mut found: Vec<Visit>) -> HashSet<Visit> {
        let mut all = HashSet::new();
        while let Some(visit) = found.pop() {
            found.extend(self.visits.remove(&visit).into_iter().flatten());
            all.insert(visit);
        }
        all
    }
}

/// Gives each protected row, with the kind of question that it answers.
pub(super) async fn among(
    tx: &mut Tx,
    holds: &Holds<'_>,
    values: Values<'_>,
    questions: &Questions<'_>,
) -> Result<HashSet<(RowAddress, bool)>, Error> {
    if questions.is_empty() {
        return Ok(HashSet::new());
    }
    let stages = holds
        .in_stages(&Vec::from_iter(questions.keys().copied()))
        .map_err(|name| Error::Drift(format!("it has no dataset `{name}`")))?;
    let Some(stages) = stages else { return Ok(HashSet::new()) };
    let asked = || {
        questions.iter().zip(&stages.first).flat_map(|((&(_, pins), rows), &stage)| {
            rows.iter().filter_map(move |row| Some(((stage?, *row), pins)))
        })
    };
    let (mut search, mut found) = (Search::default(), Vec::new());
    asked().for_each(|(visit, _)| search.visit(visit, None));
    while let Some((stage, rows)) = search.pending.pop_first() {
        let (settled, leads) = (settled(&stages, stage), leads(&stages, stage));
        for rows in rows.chunks(ROWS_PER_QUERY) {
            let mut open = HashSet::<RowAddress>::from_iter(rows.iter().copied());
            if let Some(query) = &settled {
                for row in values.of_batch(rows).all(tx, query).await? {
                    open.remove(&row);
                    found.push((stage, row));
                }
            }
            let Some(query) = leads.as_ref().filter(|_| !open.is_empty()) else { continue };
            for lead in values.of_batch(&Vec::from_iter(open)).all(tx, query).await? {
                let (oid, tid, next, next_oid, next_tid): (_, _, i32, _, _) = lead;
                let from = (stage, RowAddress::new(oid, tid));
                search.visit((next as usize, RowAddress::new(next_oid, next_tid)), Some(from));
            }
        }
    }
    let found = search.leading_to(found);
    let protected = asked().filter(|(visit, _)| found.contains(visit));
    Ok(protected.map(|((_, row), pins)| (row, pins)).collect())
}

/// Selects the rows in `$batch` that this stage shows to be protected.
fn settled(stages: &Stages<Coverage>, stage: usize) -> Option<Statement> {
    let (dataset, test) = (stages.dataset(stage), stages.test(stage));
    (test != Cond::FALSE).then(|| Statement::new(select(dataset, in_batch(dataset).and(test))))
}

/// Selects each row in `$batch` with a further stage, and a row that protects it if that stage finds so.
fn leads(stages: &Stages<Coverage>, stage: usize) -> Option<Statement> {
    let (dataset, next) = (stages.dataset(stage), ROW.next());
    let lead = |(stage, joins): (usize, Cond)| {
        let [own, other] = [dataset, stages.dataset(stage)].map(|dataset| dataset.table.sql());
        let columns = format!("{}, {stage}, {}", ROW.address(), next.address());
        let rows = in_batch(dataset).and(joins);
        format!("SELECT {columns} FROM {own} {ROW}, {other} {next}\nWHERE {rows}")
    };
    let leads = Vec::from_iter(stages.onward(stage).into_iter().map(lead));
    (!leads.is_empty()).then(|| Statement::new(leads.join("\nUNION ALL\n")))
}
