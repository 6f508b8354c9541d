//! Where a run is. Every step can be repeated, so a checkpoint only saves time: a worker that can't
//! read one starts the run's tasks over.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use chrono::{DateTime, Utc};
use lapse_rulebook::{Scan, Tid, Values};
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::isolation::Parts;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Checkpoint {
    pub(crate) task: usize,
    /// Passes in a row that left rows behind, though they changed none and met no lock.
    pub(crate) fruitless_passes: u8,
    /// Set after a task's first pass. What that left is found row by row.
    #[serde(default)]
    pub(crate) is_repeat: bool,
    pub(crate) pass: Pass,
    #[serde(default)]
    pub(crate) sessions: SessionCursor,
    /// Set once a request's rows have gone, to the number that it had to leave.
    pub(crate) kept: Option<i64>,
    /// Why an earlier task failed. The run fails once it has done the others.
    #[serde(default)]
    pub(crate) failure: Option<String>,
    /// The first task that a lock has kept from its end, and what was locked. The run comes back to it after the others.
    #[serde(default)]
    pub(crate) locked: Option<(usize, String)>,
    /// The run has advanced only if it changes something, or gets beyond this.
    #[serde(default)]
    pub(crate) furthest: Position,
}

impl Checkpoint {
    /// Goes to the beginning of a task.
    pub(crate) fn start_at(&mut self, task: usize) {
        let Self { failure, locked, furthest, .. } = std::mem::take(self);
        *self = Self { task, failure, locked, furthest, ..Self::default() };
    }

    pub(crate) fn position(&self) -> Position {
        let Pass { last_subject, parents, place, search, verdicts, .. } = &self.pass;
        let Place { step, scan, offset, follow_up } = place.unwrap_or_default();
        Position {
            task: self.task,
            chunk: (last_subject.clone(), parents.position()),
            searched: search
                .iter()
                .flat_map(|search| &search.tables)
                .map(|table| u64::from(table.done))
                .sum(),
            place: (follow_up, step, offset, scan.position()),
            counted: verdicts.values().map(|count| count.scan.position()).sum(),
        }
    }
}

/// Grows as a pass goes on.
#[derive(Clone, Debug, Default, PartialEq, PartialOrd, Serialize, Deserialize)]
pub(crate) struct Position {
    task: usize,
    chunk: (String, u64),
    searched: u64,
    place: (Option<usize>, usize, Option<u32>, u64),
    counted: u64,
}

/// How far the verdict on one step has come.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Count {
    pub(crate) scan: Scan,
    pub(crate) rows: i64,
}

/// How far the revoking in Redis has come.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct SessionCursor {
    pub(crate) done: usize,
    #[serde(flatten)]
    pub(crate) progress: lapse_stores::Progress,
    pub(crate) is_finished: bool,
    /// The index of each owner for whom some session could not be read, with that session's section.
    #[serde(default)]
    pub(crate) unreadable: Vec<(usize, String)>,
    /// The anonymized accounts that it is for, if it is for those.
    #[serde(default)]
    pub(crate) signing_out: Vec<String>,
}

/// One trip through a task's steps, for each of its chunks.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Pass {
    pub(crate) changed: bool,
    pub(crate) skipped: bool,
    /// A dataset in which the verdict has found rows.
    pub(crate) unfinished: Option<String>,
    /// Some of the subjects that those rows belong to.
    pub(crate) unfinished_for: Vec<String>,
    /// Why the database has refused the last row that was passed over.
    pub(crate) refusal: Option<String>,
    /// What the rows have cost that were passed over since a batch last succeeded.
    pub(crate) wasted: u32,
    /// The size of the step's batches, once one has timed out.
    pub(crate) batch_rows: Option<usize>,
    /// The subjects that a failing row belongs to.
    #[serde(skip)]
    pub(crate) suspects: Vec<String>,
    /// The slow questions of the verdict in progress, each by its digest.
    pub(crate) verdicts: BTreeMap<u64, Count>,
    pub(crate) parents: Scan,
    /// How far the search for inactive accounts has come.
    pub(crate) last_reviewed: Option<String>,
    pub(crate) has_reviewed: bool,
    pub(crate) last_subject: String,
    /// Set once a sweep has given up asking which erased subjects some row names.
    pub(crate) takes_all_erased: bool,
    /// `None` between chunks.
    pub(crate) place: Option<Place>,
    /// Set while the subjects whose rows have gone are being searched for.
    pub(crate) search: Option<Search>,
}

/// How far the search by value has come. It has none of the values.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Search {
    pub(crate) tables: Vec<TableSearch>,
    pub(crate) spent: Duration,
    pub(crate) findings: Findings,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct TableSearch {
    /// As a person would write it in SQL.
    pub(crate) name: String,
    /// The pages of its longest partition, and of them all.
    pub(crate) longest: u32,
    pub(crate) pages: i64,
    /// The search starts at this page, and goes round.
    pub(crate) start: u32,
    pub(crate) done: u32,
    /// It is read to its end, whatever the budget.
    pub(crate) is_required: bool,
    /// The value of `spent` at which the next table comes up.
    pub(crate) until: Option<Duration>,
    pub(crate) is_over: bool,
}

/// Values go by their numbers in the ledger.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Findings {
    /// By the place, like `queue.args`.
    pub(crate) leftovers: BTreeMap<String, Leftovers>,
    /// The values that somebody who stays has too.
    pub(crate) shared: BTreeSet<i64>,
    /// Why some table could not be searched.
    pub(crate) unsearched: Option<String>,
    /// A row was found that the links lead to, so they have to be asked again.
    pub(crate) has_late_rows: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Leftovers {
    pub(crate) relation: String,
    pub(crate) values: BTreeSet<i64>,
    /// What is wrong, and then the lines that would fix it.
    pub(crate) lines: Vec<String>,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Place {
    pub(crate) step: usize,
    pub(crate) scan: Scan,
    /// The next page, subject or parent, while the step deletes by ranges of them.
    #[serde(default)]
    pub(crate) offset: Option<u32>,
    /// Once the plan's own steps are done: the dataset whose orphan candidates the steps are for.
    #[serde(default)]
    pub(crate) follow_up: Option<usize>,
}

impl Place {
    /// Whether the step has begun with one query for all its rows.
    pub(crate) fn is_being_listed(self) -> bool {
        self.offset.is_none() && self.scan != Scan::default()
    }
}

/// The subjects, the expired parents or the request that the steps are working on.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Chunk {
    pub(crate) subjects: Vec<String>,
    #[serde(with = "as_text")]
    pub(crate) parents: Vec<Tid>,
    pub(crate) asked_at: Option<DateTime<Utc>>,
    #[serde(default)]
    pub(crate) within: Vec<String>,
    /// Subjects whose rows went before the key changed, and whose ids no SQL can take.
    #[serde(default)]
    pub(crate) rowless: Vec<String>,
    /// The parts into which subjects were split, to find one whose rows the database refuses.
    #[serde(default)]
    pub(crate) later: Parts<String>,
}

impl Chunk {
    pub(crate) fn of_subjects(subjects: Vec<String>) -> Arc<Self> {
        Arc::new(Self { subjects, ..Self::default() })
    }

    /// `run` is the one that objects are queued for.
    pub(crate) fn values(&self, now: DateTime<Utc>, run: Option<Uuid>) -> Values<'_> {
        Values {
            parents: Some(&self.parents),
            within: Some(&self.within),
            asked: Some(self.asked_at.unwrap_or(now)),
            run: Some(run),
            ..Values::new(now, &self.subjects)
        }
    }
}

/// PostgreSQL takes long to turn so many numbers into `jsonb`, while the other lanes wait. An array, as release 0.1
/// stored, is read too.
mod as_text {
    use lapse_rulebook::Tid;
    use serde::{Deserialize, Deserializer, Serializer, de, ser};
    use serde_json::Value;

    pub(super) fn serialize<S: Serializer>(rows: &[Tid], to: S) -> Result<S::Ok, S::Error> {
        to.serialize_str(&serde_json::to_string(rows).map_err(ser::Error::custom)?)
    }

    pub(super) fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<Vec<Tid>, D::Error> {
        match Value::deserialize(from)? {
            Value::String(text) => serde_json::from_str(&text),
            numbers => serde_json::from_value(numbers),
        }
        .map_err(de::Error::custom)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_chunks_parents_are_read_as_text_and_as_numbers() {
        let read = |parents| {
            Chunk::deserialize(json!({ "subjects": [], "parents": parents })).map(|own| json!(own))
        };
        for stored in [json!([[7, 1], [9, 2]]), json!("[[7,1],[9,2]]")] {
            assert_eq!(read(stored).unwrap()["parents"], "[[7,1],[9,2]]");
        }
        assert!(read(json!("[[7")).is_err());
    }
}
