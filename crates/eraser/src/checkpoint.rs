//! Where a run is. Every step can be repeated, so a checkpoint only saves time: a worker that can't
//! read one starts the run's tasks over.

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};

use crate::address::Tid;
use crate::scan::{Focus, Scan};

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
}

/// How far the revoking in Redis has come.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct SessionCursor {
    pub(crate) done: usize,
    #[serde(flatten)]
    pub(crate) progress: lapse_stores::Progress,
    pub(crate) is_finished: bool,
}

/// One trip through a task's steps, for each of its chunks.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Pass {
    pub(crate) changed: bool,
    pub(crate) skipped: bool,
    /// A dataset in which a final query has found rows.
    pub(crate) unfinished: Option<String>,
    pub(crate) parents: Scan,
    pub(crate) last_subject: String,
    /// `None` between chunks.
    pub(crate) place: Option<Place>,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Place {
    pub(crate) step: usize,
    pub(crate) scan: Scan,
    /// The next page or subject, while the step deletes by ranges of them.
    #[serde(default)]
    pub(crate) offset: Option<u32>,
}

/// The subjects, the expired parents or the request that the steps are working on.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Chunk {
    pub(crate) subjects: Vec<String>,
    pub(crate) parents: Vec<Tid>,
    pub(crate) asked_at: Option<DateTime<Utc>>,
    #[serde(default)]
    pub(crate) within: Vec<String>,
}

impl Chunk {
    pub(crate) fn focus(&self, now: DateTime<Utc>) -> Focus<'_> {
        let Self { subjects, parents, asked_at, within } = self;
        Focus { now, subjects, parents, asked_at: asked_at.unwrap_or(now), within, run: None }
    }
}
