//! Tells the values that an erasure has missed from those that the policy keeps, and from those of other people.

use std::collections::HashMap;

use lapse_advisor::guesses::Personal;
use lapse_events::SubjectKind::{self, Account};
use lapse_ledger::{Result, Tx};
use lapse_planner::model::DatasetId;
use lapse_planner::rules::Claim;
use lapse_planner::sql::{Cond, Ids, ROW, Statement};
use lapse_planner::statements::is_listed;
use lapse_policy::OnDelete;
use lapse_rulebook::{RowAddress, Values};

use crate::erasure::Erasure;
use crate::fixes::Leftover;
use crate::reason::KeepReason::{self, Pending, Referenced, Shell};
use crate::remnants::queries::Remains;
use crate::search::{Hit, Place, Relation};
use crate::sources::Origin;

const ROWS_PER_QUERY: usize = 10_000;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum RowStatus {
    Left(Leftover),
    Kept(KeepReason),
    /// The links lead to it, and the erasure has yet to take it.
    Pending,
}

/// What has become of one row that has a value.
#[derive(Clone)]
pub struct RowState {
    pub status: RowStatus,
    /// No link leads from it to the subjects, and it belongs to somebody who stays.
    pub is_anothers: bool,
    /// The ids of its owners of the subjects' kind.
    pub owners: Vec<Option<String>>,
}

impl RowState {
    /// Whether no link leads from it to any of the subjects.
    pub fn is_missed(&self) -> bool {
        matches!(self.status, RowStatus::Left(Leftover::Missed | Leftover::Written))
    }
}

impl Default for RowState {
    fn default() -> Self {
        Self { status: RowStatus::Left(Leftover::Missed), is_anothers: false, owners: Vec::new() }
    }
}

impl Erasure<'_> {
    /// For the subjects in `values`. A row that has changed since it was found is left out.
    pub async fn states(
        self,
        tx: &mut Tx,
        values: Values<'_>,
        relation: &Relation,
        rows: &[RowAddress],
    ) -> Result<HashMap<RowAddress, RowState>> {
        let (query, mut states) = (self.state(relation, tx.is_in_sandbox()), HashMap::new());
        for rows in rows.chunks(ROWS_PER_QUERY) {
            for (oid, tid, is_written, reason, has_owner, owners) in
                values.of_batch(rows).all(tx, &query).await?
            {
                let status = match reason {
                    Some(Pending) => RowStatus::Pending,
                    Some(Shell | Referenced) => RowStatus::Left(Leftover::Shell),
                    Some(reason) => RowStatus::Kept(reason),
                    None if is_written => RowStatus::Left(Leftover::Written),
                    None => RowStatus::Left(Leftover::Missed),
                };
                let is_anothers = reason.is_none() && has_owner;
                states.insert(RowAddress::new(oid, tid), RowState { status, is_anothers, owners });
            }
        }
        Ok(states)
    }

    /// For the rows in `$batch`: selects each one's address, whether the erasure wrote it, why it is left if it is a
    /// subject's by some link, whether it is somebody else's, and its owners.
    fn state(self, relation: &Relation, is_in_sandbox: bool) -> Statement {
        let mut is_written = Cond::all((!is_in_sandbox).then_some(Cond::FALSE))
            .and(Cond::Sql(format!("age({ROW}.xmin) <= 0")));
        let mut columns = "NULL::text, false, '{}'::text[]".to_owned();
        if let Some((id, kind)) = self.model.stored_in(relation.oid()).zip(self.plan.subjects()) {
            let (model, remains) =
                (self.model, Remains::new(kind, &self.plan.deletion, self.holds));
            let anonymizing =
                model.links_of(id).filter(|link| link.on_delete == OnDelete::Anonymize);
            let is_cut = Cond::any(anonymizing.map(|link| link.is_set(ROW).not()));
            is_written = Cond::any([is_written, is_cut.and(model[id].is_anonymized(ROW))]);
            columns = format!(
                "CASE WHEN {} THEN {} END, {}, {}",
                remains.in_scope(id).test(ROW),
                remains.reason(id),
                Cond::any([Account, kind].map(|own| self.has_owner(id, own, own == kind)))
                    .is_true(),
                model.owners(kind, Claim::Possible, id, ROW)
            );
        }
        let (address, is_written) = (ROW.address(), is_written.is_true());
        Statement::new(format!(
            "SELECT {address}, {is_written}, {columns} FROM {} {ROW}\nWHERE {}",
            relation.sql,
            is_listed(ROW)
        ))
    }

    /// Whether the row has an owner of this kind, or one that points at it, as an account does at its address.
    fn has_owner(self, id: DatasetId, kind: SubjectKind, is_subjects_kind: bool) -> Cond {
        let model = self.model;
        let pointers = model.links_into(id).filter(|link| model[link.child].kind == Some(kind));
        let is_pointed_at = pointers.map(|link| {
            let own = model[link.child].id_value(ROW.next()).filter(|_| is_subjects_kind);
            model.any_child(link, ROW, Cond::any(own.map(|own| own.is_among(Ids))).not())
        });
        let has_owner =
            model.any_owner(kind, Claim::Possible, id, ROW, &|own| own.fails(&|_| Cond::FALSE));
        Cond::any(is_pointed_at.chain([has_owner]))
    }

    /// Whether somebody who has the value at this place has it as their own: where the subject had it, or as their
    /// account's main address or number.
    pub fn is_own_value(self, place: &Place, hit: &Hit, origin: &Origin) -> bool {
        let Some(dataset) = self.model.stored_in(place.relation.oid()).map(|id| &self.model[id])
        else {
            return false;
        };
        let is_here = origin.dataset == dataset.name && origin.column == place.column;
        // The shortest name wins, so that `email` comes before `invited_by_email`.
        let is_main = |kind| {
            let columns = dataset
                .table
                .columns
                .iter()
                .filter(|column| Personal::of(column, true) == Some(kind));
            columns
                .min_by_key(|column| column.name.len())
                .is_some_and(|column| column.name == place.column)
        };
        let is_of_workspace =
            self.model.named(&origin.dataset).is_some_and(|id| !self.model[id].has_owner(Account));
        let is_an_accounts = dataset.kind == Some(Account)
            && (is_of_workspace && self.plan.subjects() != Some(Account)
                || is_main(Personal::MailAddress)
                || is_main(Personal::Phone));
        is_here && (hit.is_whole || !origin.is_whole) || is_an_accounts && hit.is_whole
    }
}
