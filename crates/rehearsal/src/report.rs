//! What rehearsals have found. Nothing in it is a value from a row.

use std::collections::{BTreeMap, BTreeSet};

use lapse_inspector::dry_run::Forecast;
use lapse_ledger::DbError;
use lapse_policy::{Accepted, Concern, Problem, Topic};
use lapse_witness::KeepReason;
use lapse_witness::search::why_unfinished;
use serde::Serialize;

#[derive(Debug, Default, Serialize)]
pub struct Report {
    pub subjects: Vec<String>,
    pub datasets: BTreeMap<String, Forecast>,
    /// The columns whose values were searched for, like `users.email`.
    pub searched_for: BTreeSet<String>,
    pub skipped: BTreeSet<Skipped>,
    pub tables_searched: usize,
    /// The riskiest first.
    pub findings: Vec<Finding>,
    pub accepted: Vec<Finding>,
    pub kept: Vec<Kept>,
}

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct Skipped {
    pub source: String,
    pub why: &'static str,
}

#[derive(Debug, Serialize)]
pub struct Finding {
    #[serde(flatten)]
    pub topic: Topic,
    pub message: String,
    /// Zero where it is not about certain rows.
    pub rows: i64,
    /// The columns whose values were found.
    pub values_of: BTreeSet<String>,
    pub subjects: Vec<String>,
    /// Lines for the policy.
    pub fix: Vec<String>,
    /// The line for `[accept]`.
    pub accept: String,
    /// Why the policy accepts it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
}

/// Values in rows that stay on purpose.
#[derive(Debug, Serialize)]
pub struct Kept {
    pub place: String,
    pub rows: i64,
    pub why: KeepReason,
}

impl Finding {
    pub fn new(
        concern: Concern,
        place: &str,
        message: impl Into<String>,
        fix: Vec<String>,
    ) -> Self {
        let topic = Topic::new(concern, place);
        Self {
            accept: topic.line(),
            topic,
            message: message.into(),
            rows: 0,
            values_of: BTreeSet::new(),
            subjects: Vec::new(),
            fix,
            reason: None,
        }
    }

    pub fn unfinished(place: &str, doing: &str, error: &DbError) -> Self {
        let why = why_unfinished(error);
        Self::new(Concern::Unfinished, place, format!("{doing} didn't finish: {why}"), Vec::new())
    }

    pub fn in_rows(self, rows: i64) -> Self {
        Self { rows, ..self }
    }
}

impl Report {
    /// Adds a finding for the last of `subjects`. Findings of one kind in one place are merged, whichever subject shows
    /// them.
    pub fn add(&mut self, mut new: Finding) {
        new.subjects = Vec::from_iter(self.subjects.last().cloned());
        let Some(old) = self.findings.iter_mut().find(|old| old.topic == new.topic) else {
            return self.findings.push(new);
        };
        old.rows += new.rows;
        old.values_of.extend(new.values_of);
        old.subjects.extend(new.subjects);
        old.subjects.dedup();
    }

    /// What was not looked for may be anywhere, so that is a finding too.
    pub(crate) fn skip(&mut self, source: String, why: &'static str) {
        let message =
            format!("the search can't tell whether its value is left anywhere: it is {why}");
        self.add(Finding::new(
            Concern::Skipped,
            &source,
            message,
            vec!["# Try another subject.".to_owned()],
        ));
        self.skipped.insert(Skipped { source, why });
    }

    pub(crate) fn keep(&mut self, place: &str, rows: i64, why: KeepReason) {
        match self.kept.iter_mut().find(|old| old.place == place && old.why == why) {
            Some(old) => old.rows += rows,
            None => self.kept.push(Kept { place: place.to_owned(), rows, why }),
        }
    }

    /// Whether some step of the last subject's erasure has failed.
    pub fn is_cut_short(&self) -> bool {
        let mut own =
            self.findings.iter().filter(|own| own.subjects.last() == self.subjects.last());
        own.any(|finding| matches!(finding.topic.concern, Concern::Stopped | Concern::Unfinished))
    }

    /// Adds the warnings of `lapse check`, which are about no subject.
    pub fn add_warnings(&mut self, warnings: &[Problem]) {
        for warning in warnings {
            let Some(topic) =
                warning.topic().filter(|topic| self.findings.iter().all(|old| old.topic != *topic))
            else {
                continue;
            };
            let fix = warning.fix.iter().map(|fix| format!("# {fix}")).collect();
            self.findings.push(Finding::new(topic.concern, &topic.place, &warning.message, fix));
        }
    }

    /// Puts the findings in order, and sets apart those that the policy accepts.
    pub fn settle(&mut self, accepted: &Accepted) {
        self.findings.sort_by(|one, other| one.topic.cmp(&other.topic));
        for finding in &mut self.findings {
            finding.reason =
                finding.reason.take().or(accepted.reason(&finding.topic).map(str::to_owned));
        }
        self.accepted.extend(self.findings.extract_if(.., |finding| finding.reason.is_some()));
    }
}
