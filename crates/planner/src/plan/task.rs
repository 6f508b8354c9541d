//! What a plan is for.

use lapse_events::SubjectKind;
use lapse_policy::Job;

use super::demand::Demand;

#[derive(Clone, Debug, PartialEq)]
pub enum Task {
    /// Anonymize a dataset's rows past `anonymize_after`.
    Anonymize(String),
    /// Delete a dataset's rows past `delete_after`, with what is below them.
    Expire(String),
    Erase(SubjectKind),
    /// Delete the credentials of an account or workspace.
    Revoke(SubjectKind),
    /// Erase what subjects past their grace have in a dataset. Naming the subjects' own dataset sweeps every dataset.
    Sweep(String),
    /// Erase what was written after an erasure, in the datasets where no foreign key prevents that.
    SweepLate(SubjectKind),
    Request(Demand),
    /// Make a dataset's hold flags agree with the ledger.
    Flag(String),
}

impl Task {
    /// In the order that they run. A checkpoint counts places in this list.
    pub fn of_job(job: &Job) -> Vec<Self> {
        let anonymize = job.anonymize.iter().cloned().map(Self::Anonymize);
        let delete = job.delete.iter().cloned().map(Self::Expire);
        let erase = job.erase.map(|erase| Self::Erase(erase.kind()));
        let sweep = job.sweep.iter().cloned().map(Self::Sweep);
        let late = job.erase.map(|erase| Self::SweepLate(erase.kind()));
        anonymize.chain(delete).chain(erase).chain(sweep).chain(late).collect()
    }
}
