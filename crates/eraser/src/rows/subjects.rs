//! What a batch records about the accounts and workspaces whose rows it changes.

use std::collections::{BTreeMap, BTreeSet};

use lapse_events::SubjectKind::{Account, Workspace};
use lapse_events::outgoing::Counts;
use lapse_ledger::subjects::transitions;
use lapse_ledger::{Tx, tally};
use lapse_planner::{Plan, Step};
use lapse_rulebook::{Error, Permit, Rulebook, Values};

use crate::heirs;

/// The place of a step's part, and then as in [`lapse_planner::statements::Change::reports`].
pub(super) type Report = (i32, bool, Option<Vec<Option<String>>>, i64);

pub(super) struct Subjects<'a> {
    rulebook: &'a Rulebook,
    plan: &'a Plan<'a>,
    step: &'a Step,
    ids: &'a [String],
    /// The accounts in the batch, if a workspace's erasure is taking them.
    accounts: Vec<String>,
    /// The batch may have a new owner's own row, which nothing could show once it has gone.
    has_heir: bool,
}

impl<'a> Subjects<'a> {
    pub(super) async fn before<'p: 'a>(
        permit: &mut Permit<'p>,
        plan: &'a Plan<'a>,
        step: &'a Step,
        values: Values<'a>,
    ) -> Result<Self, Error> {
        let (rulebook, holds) = (permit.rulebook, permit.holds());
        let ids = values.ids.unwrap_or_default();
        let mut accounts = Vec::new();
        if plan.subjects() == Some(Workspace)
            && step.parts().iter().any(|part| plan.ends(part) == Some(Account))
        {
            // One may have signed up since the erasure began.
            for workspace in ids {
                let values = Values { ids: Some(std::slice::from_ref(workspace)), ..values };
                let own = heirs::accounts_of(permit.tx(), plan, &holds, values, true).await?;
                heirs::enlist(permit.tx(), rulebook, workspace, &own).await?;
                accounts.extend(own);
            }
        }
        let mut subjects = Self { rulebook, plan, step, ids, accounts, has_heir: false };
        if step.parts().iter().any(|part| plan.ends(part) == plan.subjects()) {
            subjects.has_heir = subjects.any_heir(permit.tx(), ids).await?;
        }
        Ok(subjects)
    }

    /// Whether the application has given one of these ids to a new row since the chunk began, and the plan can't tell.
    async fn any_heir(&self, tx: &mut Tx, ids: &[String]) -> Result<bool, Error> {
        let Self { rulebook, plan, .. } = self;
        let Some(kind) = plan.subjects().filter(|_| !is_reuse_aware(plan)) else {
            return Ok(false);
        };
        Ok(plan.model.is_dated(kind)
            && rulebook.subject_rows(tx, kind, ids).await?.iter().any(|row| row.is_heir))
    }

    /// Gives whether some of the rows may have been an heir's.
    pub(super) async fn after(self, tx: &mut Tx, reports: &[Report]) -> Result<bool, Error> {
        let Self { rulebook, plan, step, .. } = self;
        let Some(kind) = plan.subjects() else { return Ok(false) };
        let counts = Vec::from_iter(
            step.parts().iter().zip(0..).map(|(part, place)| self.by_subject(part, place, reports)),
        );
        let touched = Vec::from_iter(counts.iter().flat_map(|counts| counts.keys().cloned()));
        // A statement that saw an heir's rows began after the earlier owner's had gone, so this test is exact.
        if !is_reuse_aware(plan)
            && !touched.is_empty()
            && (self.has_heir
                || !lapse_ledger::heirs::gone(tx, kind, &touched).await?.is_empty()
                || self.any_heir(tx, &touched).await?)
        {
            return Ok(true);
        }
        for (part, counts) in
            step.parts().iter().zip(&counts).filter(|(_, counts)| !counts.is_empty())
        {
            tally::add(tx, kind, plan.dataset(part), counts).await?;
        }
        for (part, _) in step.parts().iter().zip(&counts).filter(|(_, counts)| !counts.is_empty()) {
            let Some(ended) = plan.ends(part) else { continue };
            let ids = if ended == kind { self.ids } else { &self.accounts };
            let gone = rulebook.missing(tx, plan.dataset(part), ids).await?;
            transitions::record_gone(tx, ended, &gone).await?;
        }
        Ok(false)
    }

    fn by_subject(&self, part: &Step, place: i32, reports: &[Report]) -> BTreeMap<String, Counts> {
        let (subjects, mut counts) = (BTreeSet::from_iter(self.ids), BTreeMap::new());
        for (.., owners, rows) in
            reports.iter().filter(|(own, .., rows)| *own == place && *rows > 0)
        {
            let owner = owners.iter().flatten().flatten().find(|id| subjects.contains(id));
            if let Some(owner) = owner.or(self.ids.first()) {
                *counts.entry(owner.clone()).or_default() += part.action().counts(*rows);
            }
        }
        counts
    }
}

fn is_reuse_aware(plan: &Plan) -> bool {
    plan.is_sweep() || plan.is_revocation() || plan.is_follow_up()
}
