//! Which erasure, request or job deletes an orphaned row.

use lapse_events::SubjectKind;

use crate::model::{Model, ORPHAN};
use crate::sql::{Cond, Ids, Now, Run, literal};

/// The work that is responsible for some orphan candidates.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum CleanupOwner {
    /// The erasure of the subjects in `$ids`.
    Erasure(SubjectKind),
    /// A rehearsed or foreseen erasure of the subjects in `$ids`, which the ledger doesn't know.
    Rehearsal(SubjectKind),
    /// The request in `$run`.
    Request,
    /// Any job. It takes the candidates that no open erasure or request will take.
    Job,
    /// An audit. It counts the candidates that a job would take, and that were noted before `$now`.
    Audit,
}

impl CleanupOwner {
    pub(crate) fn subjects(self) -> Option<SubjectKind> {
        if let Self::Erasure(kind) | Self::Rehearsal(kind) = self { Some(kind) } else { None }
    }

    /// Whether this work is responsible for the entry [`ORPHAN`].
    pub(crate) fn claims(self, model: &Model) -> Cond {
        let is_of = |kind, ids: &str| {
            Cond::any(model.root(kind).map(|root| {
                let name = literal(&model[root].name);
                Cond::Sql(format!("{ORPHAN}.lineage && ARRAY(SELECT lapse.name({name}, id COLLATE \"default\") FROM {ids})"))
            }))
        };
        match self {
            Self::Erasure(kind) | Self::Rehearsal(kind) => {
                is_of(kind, &format!("unnest({Ids}) given (id)"))
            }
            Self::Request => Cond::Sql(format!("{ORPHAN}.run_id = {Run}")),
            Self::Job => {
                let is_begun = "state IN ('erasing', 'deferred')";
                let is_erased = SubjectKind::ALL.map(|kind| {
                    is_of(kind, &format!("lapse.subjects WHERE kind = '{kind}' AND {is_begun}"))
                });
                let is_open = "state IN ('open', 'unconfirmed', 'deferred')";
                let is_requested =
                    format!("{ORPHAN}.run_id IN (SELECT id FROM lapse.requests WHERE {is_open})");
                Cond::any([Cond::any(is_erased), Cond::Sql(is_requested)]).not()
            }
            Self::Audit => {
                let is_earlier = format!("{ORPHAN}.since < {Now} AT TIME ZONE 'UTC'");
                Self::Job.claims(model).and(Cond::Sql(is_earlier))
            }
        }
    }
}
