//! Ends a subject's access, or gives it back, inside the transaction that accepts the event.

use std::collections::HashMap;

use chrono::{DateTime, Utc};
use lapse_events::outgoing::{AccountReinstated, WorkspaceReinstated};
use lapse_events::{Outgoing, SubjectKind};
use lapse_ledger::requests::Request;
use lapse_ledger::runs::{self, Work};
use lapse_ledger::subjects::{Disabled, SubjectId, transitions};
use lapse_ledger::{Tx, outbox};
use lapse_planner::statements::{StepRows, restore as restore_statement};
use lapse_planner::{Plan, Task};
use lapse_rulebook::{Error, Permit, Rulebook, Values};

use crate::rows::batch::{self, Rows};

use crate::turn::Chunk;
use crate::work::request::{parts_of, staleness};

/// Sets the `disable` columns of these subjects, and gives what is needed to undo that for each.
pub async fn disable(
    tx: &mut Tx,
    rulebook: &Rulebook,
    kind: SubjectKind,
    ids: &[String],
    now: DateTime<Utc>,
) -> Result<Vec<Vec<Disabled>>, Error> {
    let disabling = if ids.is_empty() { None } else { rulebook.disabling(kind)? };
    let Some(disabling) = disabling else { return Ok(vec![Vec::new(); ids.len()]) };
    let values = Values::new(now, ids);
    let by_id = |rows: Vec<(Vec<Option<String>>, String)>| {
        HashMap::<_, _>::from_iter(rows.into_iter().map(|(own, id)| (id, own)))
    };
    let mut earlier = by_id(values.all(tx, &disabling.read).await?);
    let mut permit = Permit::for_ending_access(tx, rulebook);
    let mut written = by_id(permit.run(&values, &disabling.write).await?.rows);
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

/// Undoes [`disable`], whatever the policy has become since.
pub async fn restore(
    tx: &mut Tx,
    rulebook: &Rulebook,
    subject: &SubjectId,
    disabled: &[Disabled],
) -> Result<(), Error> {
    let dataset = &rulebook.root(subject.kind)?.dataset;
    let key = rulebook.key(dataset)?;
    let table = rulebook.catalog.table(key.table());
    let saved = disabled.iter().filter_map(|saved| {
        Some((table?.column(&saved.column)?, saved.earlier.clone(), saved.written.clone()))
    });
    let (columns, earlier, written): (Vec<_>, Vec<_>, Vec<_>) = saved.collect();
    if !columns.is_empty() {
        let values = Values {
            earlier: Some(&earlier),
            written: Some(&written),
            ..Values::of_ids(subject.ids())
        };
        values.execute(tx, &restore_statement(&key, &columns)).await?;
    }
    Ok(())
}

/// Makes a scheduled subject active, gives its access back, and publishes that.
pub async fn reinstate(
    tx: &mut Tx,
    rulebook: &Rulebook,
    subject: SubjectId,
    disabled: &[Disabled],
) -> Result<(), Error> {
    restore(tx, rulebook, &subject, disabled).await?;
    transitions::reactivate(tx, &subject).await?;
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
    let has_more =
        revoke_one_batch(tx, rulebook, &plan, chunk.values(now, None), most_rows).await?;
    if has_more || !rulebook.policy.redis.is_empty() {
        let works = ids.into_iter().map(|id| Work::Revoke { subject: SubjectId { kind, id } });
        runs::create_all(tx, works.zip(all.iter().map(|(_, trace)| trace.clone())).collect())
            .await?;
    }
    Ok(())
}

/// Ends access in the transaction that accepts a request for data. Its run does the rest.
pub async fn end_for_request(
    tx: &mut Tx,
    rulebook: &Rulebook,
    request: &Request,
    most_rows: usize,
) -> Result<(), Error> {
    let now = tx.now().await?;
    for part in parts_of(rulebook, &request.reach, request.time)? {
        let is_sure = staleness(request, std::slice::from_ref(&part), now).is_none();
        if part.plan.is_revocation() && is_sure {
            let values = part.chunk.values(now, Some(request.id));
            revoke_one_batch(tx, rulebook, &part.plan, values, most_rows).await?;
        }
    }
    Ok(())
}

/// Counts towards the run in `values`, and gives whether rows are left.
async fn revoke_one_batch(
    tx: &mut Tx,
    rulebook: &Rulebook,
    plan: &Plan<'_>,
    values: Values<'_>,
    most_rows: usize,
) -> Result<bool, Error> {
    let mut permit = Permit::for_ending_access(tx, rulebook);
    let holds = permit.holds();
    let mut has_more = false;
    for step in plan.steps() {
        let queries = StepRows::new(plan, step, &holds);
        let rows = values.up_to(most_rows).addresses(permit.tx(), &queries.find()).await?;
        if rows.is_empty() {
            continue;
        }
        let rows = Rows::Listed { rows: &rows, skips_locked: true };
        let applied = batch::apply(&mut permit, plan, step, values, rows).await?;
        if let Some(run) = values.run.flatten() {
            for (dataset, counts) in applied.by_dataset(plan, step) {
                runs::count(permit.tx(), run, dataset, counts).await?;
            }
        }
        has_more |= values.count(permit.tx(), &queries.count()).await? > 0;
    }
    Ok(has_more)
}
