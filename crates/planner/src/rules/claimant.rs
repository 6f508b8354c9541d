//! Whose business a loose end is.

use lapse_events::SubjectKind;

use crate::model::{END, Model};
use crate::sql::{Cond, Ids, Now, Run, literal};

/// The work that sees to some loose ends.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Claimant {
    /// The erasure of the subjects in `$ids`.
    Erasure(SubjectKind),
    /// The same, of subjects that the ledger doesn't know.
    Rehearsal(SubjectKind),
    /// The request in `$run`.
    Request,
    /// Any job, for those that no open erasure or request will take.
    Job,
    /// Those of them that were there before `$now`.
    Audit,
}

impl Claimant {
    pub(crate) fn subjects(self) -> Option<SubjectKind> {
        if let Self::Erasure(kind) | Self::Rehearsal(kind) = self { Some(kind) } else { None }
    }

    /// Tests the entry [`END`].
    pub(crate) fn claims(self, model: &Model) -> Cond {
        let is_of = |kind, ids: &str| {
            Cond::any(model.root(kind).map(|root| {
                let name = literal(&model[root].name);
                Cond::Sql(format!("{END}.lineage && ARRAY(SELECT lapse.name({name}, id COLLATE \"default\") FROM {ids})"))
            }))
        };
        match self {
            Self::Erasure(kind) | Self::Rehearsal(kind) => {
                is_of(kind, &format!("unnest({Ids}) given (id)"))
            }
            Self::Request => Cond::Sql(format!("{END}.run_id = {Run}")),
            Self::Job => {
                let is_erased = |kind| {
                    is_of(
                        kind,
                        &format!(
                            "lapse.subjects WHERE kind = '{kind}' AND state IN ('erasing', 'deferred')"
                        ),
                    )
                };
                let is_requested = format!(
                    "{END}.run_id IN (SELECT id FROM lapse.requests WHERE state IN ('open', 'unconfirmed', 'deferred'))"
                );
                Cond::any(
                    SubjectKind::ALL.map(is_erased).into_iter().chain([Cond::Sql(is_requested)]),
                )
                .not()
            }
            Self::Audit => Self::Job
                .claims(model)
                .and(Cond::Sql(format!("{END}.since < {Now} AT TIME ZONE 'UTC'"))),
        }
    }
}
