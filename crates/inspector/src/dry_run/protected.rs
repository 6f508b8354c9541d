//! Finds which of many rows are protected. No row on the way is looked at twice.

use std::collections::{BTreeMap, HashMap, HashSet};

use lapse_ledger::Tx;
use lapse_planner::inspection::Inquiry;
use lapse_planner::{Holds, Plan};
use lapse_rulebook::{Address, Error, Values};

use super::ROWS_PER_QUERY;

/// The rows of each dataset that are asked about, by whether one counts that a covered row refers to.
pub(super) type Questions<'a> = BTreeMap<(&'a str, bool), Vec<Address>>;

/// A row, at a stage of the search.
type Visit = (usize, Address);

#[derive(Default)]
struct Search {
    /// Each with those that led to it.
    visits: HashMap<Visit, Vec<Visit>>,
    pending: BTreeMap<usize, Vec<Address>>,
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
    (plan, holds): (&Plan<'_>, &Holds<'_>),
    values: Values<'_>,
    questions: &Questions<'_>,
) -> Result<HashSet<(Address, bool)>, Error> {
    if questions.is_empty() {
        return Ok(HashSet::new());
    }
    let inquiry = Inquiry::new(plan, holds, &Vec::from_iter(questions.keys().copied()))
        .map_err(|name| Error::Drift(format!("it has no dataset `{name}`")))?;
    let Some(inquiry) = inquiry else { return Ok(HashSet::new()) };
    let asked = || {
        questions.iter().enumerate().flat_map(|(place, (&(_, pins), rows))| {
            let stage = inquiry.first_stage(place);
            rows.iter().filter_map(move |row| Some(((stage?, *row), pins)))
        })
    };
    let (mut search, mut found) = (Search::default(), Vec::new());
    asked().for_each(|(visit, _)| search.visit(visit, None));
    while let Some((stage, rows)) = search.pending.pop_first() {
        let (settled, leads) = (inquiry.settled(stage), inquiry.leads(stage));
        for rows in rows.chunks(ROWS_PER_QUERY) {
            let mut open = HashSet::<Address>::from_iter(rows.iter().copied());
            if let Some(query) = &settled {
                for (oid, tid) in values.of_batch(rows).all(tx, query).await? {
                    open.remove(&Address::new(oid, tid));
                    found.push((stage, Address::new(oid, tid)));
                }
            }
            let Some(query) = leads.as_ref().filter(|_| !open.is_empty()) else { continue };
            for lead in values.of_batch(&Vec::from_iter(open)).all(tx, query).await? {
                let (oid, tid, next, next_oid, next_tid): (_, _, i32, _, _) = lead;
                let from = (stage, Address::new(oid, tid));
                search.visit((next as usize, Address::new(next_oid, next_tid)), Some(from));
            }
        }
    }
    let found = search.leading_to(found);
    Ok(asked()
        .filter(|(visit, _)| found.contains(visit))
        .map(|((_, row), pins)| (row, pins))
        .collect())
}
