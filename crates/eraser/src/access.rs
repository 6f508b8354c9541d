//! Ends a subject's access, or gives it back, inside the transaction that accepts the event.
//!
//! No hold stops that. Where it would harm a protected row it goes as far as it can, and a person is told. A set of
//! subjects fails instead, so that each is taken alone.

use std::collections::HashMap;

use chrono::{DateTime, Utc};
use lapse_events::outgoing::{AccountReinstated, WorkspaceReinstated};
use lapse_events::{Outgoing, SubjectKind};
use lapse_ledger::runs::{self, Work};
use lapse_ledger::subjects::{Disabled, SubjectId, transitions};
use lapse_ledger::{Tx, outbox, stops};
use lapse_planner::statements::{StepRows, restore};
use lapse_planner::{Plan, Task};
use lapse_rulebook::{Error, Permit, Rulebook, Values};

use crate::notes;
use crate::rows::batch::{self, Rows};
use crate::turn::Chunk;

/// A permit, with the one subject that it is for, if there is one.
pub(crate) struct Access<'a> {
    permit: Permit<'a>,
    subject: Option<SubjectId>,
}

impl<'a> Access<'a> {
    pub(crate) fn new(
        tx: &'a mut Tx,
        rulebook: &'a Rulebook,
        kind: Option<SubjectKind>,
        ids: &[String],
    ) -> Self {
        let subject =
            kind.filter(|_| ids.len() == 1).map(|kind| SubjectId { kind, id: ids[0].clone() });
        Self { permit: Permit::for_access(tx, rulebook, subject.is_some()), subject }
    }

    /// Takes what a statement has given. `None` if it was undone, since it would have harmed a protected row.
    async fn settle<T>(&mut self, outcome: Result<T, Error>) -> Result<Option<T>, Error> {
        let Some(subject) = &self.subject else { return outcome.map(Some) };
        let (cause, done) = match outcome {
            Err(Error::Harm(cause)) => (Some(cause), None),
            outcome => (self.permit.spared.take(), Some(outcome?)),
        };
        if let Some(cause) = cause {
            stops::raise_for_access(self.permit.tx(), subject, &cause).await?;
        }
        Ok(done)
    }
}

/// Notes what leads to these subjects' data, sets their `disable` columns, and gives what is needed to undo that for each.
pub async fn disable(
    tx: &mut Tx,
    rulebook: &Rulebook,
    kind: SubjectKind,
    ids: &[String],
    now: DateTime<Utc>,
) -> Result<Vec<Vec<Disabled>>, Error> {
    if !ids.is_empty() && !tx.is_in_sandbox() {
        notes::before_first_write(tx, rulebook, kind, ids).await?;
    }
    let disabling = if ids.is_empty() { None } else { rulebook.disabling(kind)? };
    let Some(disabling) = disabling else { return Ok(vec![Vec::new(); ids.len()]) };
    let values = Values::new(now, ids);
    let by_id = |rows: Vec<(Vec<Option<String>>, String)>| {
        HashMap::<_, _>::from_iter(rows.into_iter().map(|(own, id)| (id, own)))
    };
    let mut earlier = by_id(values.all(tx, &disabling.read).await?);
    let mut access = Access::new(tx, rulebook, Some(kind), ids);
    let outcome = access.permit.run(&values, &disabling.write).await;
    let written = access.settle(outcome).await?;
    let mut written = by_id(written.map(|done| done.rows).unwrap_or_default());
    let of_subject = |id: &String| {
        let [earlier, written] =
            [&mut earlier, &mut written].map(|all| all.remove(id).unwrap_or_default());
        let columns = disabling.columns.iter().cloned().zip(earlier).zip(written);
        columns.map(|((column, earlier), written)| Disabled { column, earlier, written }).collect()
    };
    let all = ids.iter().map(of_subject).collect();
    // A cancellation could not give such a row its values back.
    match written.is_empty() {
        true => Ok(all),
        false => Err(Error::Drift(format!("some {kind}'s row spells its id in an unknown way"))),
    }
}

/// Makes a scheduled subject active, and undoes [`disable`], whatever the policy has become since.
pub(crate) async fn reactivate(
    tx: &mut Tx,
    rulebook: &Rulebook,
    subject: &SubjectId,
    disabled: &[Disabled],
) -> Result<(), Error> {
    transitions::reactivate(tx, subject).await?;
    let key = rulebook.key(&rulebook.root(subject.kind)?.dataset)?;
    let Some(table) = rulebook.catalog.table(key.table()) else { return Ok(()) };
    let saved = disabled.iter().filter_map(|saved| {
        Some((table.column(&saved.column)?, saved.earlier.clone(), saved.written.clone()))
    });
    let (columns, earlier, written): (Vec<_>, Vec<_>, Vec<_>) = saved.collect();
    if columns.is_empty() {
        return Ok(());
    }
    let values = Values {
        earlier: Some(&earlier),
        written: Some(&written),
        ..Values::of_ids(subject.ids())
    };
    let mut access = Access::new(tx, rulebook, Some(subject.kind), subject.ids());
    let outcome =
        access.permit.run::<()>(&values, &restore(&rulebook.catalog, table, &key, &columns)).await;
    access.settle(outcome).await.map(drop)
}

/// Makes a scheduled subject active, gives its access back, and publishes that.
pub async fn reinstate(
    tx: &mut Tx,
    rulebook: &Rulebook,
    subject: SubjectId,
    disabled: &[Disabled],
) -> Result<(), Error> {
    reactivate(tx, rulebook, &subject, disabled).await?;
    let event: Outgoing = match subject.kind {
        SubjectKind::Account => AccountReinstated { account_id: subject.id }.into(),
        SubjectKind::Workspace => WorkspaceReinstated { workspace_id: subject.id }.into(),
    };
    outbox::publish(tx, event);
    Ok(())
}

/// Revokes up to `most_rows` of each kind of credential now, for several accounts or one workspace. A run takes any
/// that are locked or too many, and those in Redis. Each id comes with the trace context of its request.
pub async fn revoke(
    tx: &mut Tx,
    rulebook: &Rulebook,
    kind: SubjectKind,
    all: &[(&str, Option<String>)],
    now: DateTime<Utc>,
    most_rows: usize,
) -> Result<(), Error> {
    if all.is_empty() {
        return Ok(());
    }
    let plan = rulebook.plan(&Task::Revoke(kind))?;
    let ids = Vec::from_iter(all.iter().map(|(id, _)| (*id).to_owned()));
    let chunk = Chunk::of_subjects(ids.clone());
    let access = Access::new(tx, rulebook, Some(kind), &ids);
    let has_more = revoke_one_batch(access, &plan, chunk.values(now, None), most_rows).await?;
    if has_more || !rulebook.policy.redis.is_empty() {
        let works = ids.into_iter().map(|id| Work::Revoke { subject: SubjectId { kind, id } });
        runs::create_all(tx, works.zip(all.iter().map(|(_, trace)| trace.clone())).collect())
            .await?;
    }
    Ok(())
}

/// Counts towards the run in `values`, and gives whether rows are left.
pub(crate) async fn revoke_one_batch(
    mut access: Access<'_>,
    plan: &Plan<'_>,
    values: Values<'_>,
    most_rows: usize,
) -> Result<bool, Error> {
    let holds = access.permit.holds();
    let mut has_more = false;
    for step in plan.steps() {
        let queries = StepRows::new(plan, step, &holds);
        let rows = values.up_to(most_rows).addresses(access.permit.tx(), &queries.find()).await?;
        if rows.is_empty() {
            continue;
        }
        let rows = Rows::Listed { rows: &rows, skips_locked: true };
        let outcome = batch::apply(&mut access.permit, plan, step, values, rows).await;
        if let Some((applied, run)) = access.settle(outcome).await?.zip(values.run.flatten()) {
            for (dataset, counts) in applied.by_dataset(plan, step) {
                runs::count(access.permit.tx(), run, dataset, counts).await?;
            }
        }
        has_more |= values.count(access.permit.tx(), &queries.count()).await? > 0;
    }
    Ok(has_more)
}
