//! Ends a subject's access, or gives it back, inside the transaction that accepts the event.

use std::collections::HashMap;

use chrono::{DateTime, Utc};
use lapse_events::outgoing::{AccountReinstated, WorkspaceReinstated};
use lapse_events::{Outgoing, SubjectKind};
use lapse_ledger::requests::Request;
use lapse_ledger::runs::{self, Work};
use lapse_ledger::subjects::{self, Disabled, SubjectId};
use lapse_ledger::{Tx, outbox};
use lapse_planner::statements::{StepRows, restore_sql};
use lapse_planner::{Plan, Task};
use lapse_rulebook::{Error, Rulebook, Values};
use sqlx::AssertSqlSafe;

use crate::rows::batch::{self, Rows};
use crate::run::Eraser;
use crate::turn::Permit;
use crate::work::request::{parts, staleness};

/// Sets the `disable` columns, and gives what is needed to undo that.
pub async fn disable(
    tx: &mut Tx,
    rulebook: &Rulebook,
    subject: &SubjectId,
    now: DateTime<Utc>,
) -> Result<Vec<Disabled>, Error> {
    Ok(disable_all(tx, rulebook, subject.kind, &[&subject.id], now).await?.remove(0))
}

/// The same for each of several subjects.
pub async fn disable_all(
    tx: &mut Tx,
    rulebook: &Rulebook,
    kind: SubjectKind,
    ids: &[&str],
    now: DateTime<Utc>,
) -> Result<Vec<Vec<Disabled>>, Error> {
    let disabling = if ids.is_empty() { None } else { rulebook.disabling(kind)? };
    let Some(disabling) = disabling else { return Ok(vec![Vec::new(); ids.len()]) };
    let mut values = async |sql| {
        let query = sqlx::query_as::<_, (Vec<Option<String>>, String)>(AssertSqlSafe(sql));
        let rows = query.bind(now.naive_utc()).bind(ids).fetch_all(&mut **tx).await?;
        Ok::<_, Error>(HashMap::<_, _>::from_iter(rows.into_iter().map(|(own, id)| (id, own))))
    };
    let (mut earlier, mut written) =
        (values(disabling.read_sql).await?, values(disabling.write_sql).await?);
    let of_subject = |id: &&str| {
        let [earlier, written] =
            [&mut earlier, &mut written].map(|all| all.remove(*id).unwrap_or_default());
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
    let (columns, values): (Vec<_>, (Vec<_>, Vec<_>)) = disabled
        .iter()
        .filter_map(|saved| Some((table?.column(&saved.column)?, (&saved.earlier, &saved.written))))
        .unzip();
    if !columns.is_empty() {
        let query = sqlx::query(AssertSqlSafe(restore_sql(&key, &columns)));
        query.bind(values.0).bind([&subject.id]).bind(values.1).execute(&mut **tx).await?;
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
    subjects::schedule(tx, &subject, None, &[]).await?;
    let event: Outgoing = match subject.kind {
        SubjectKind::Account => AccountReinstated { account_id: subject.id }.into(),
        SubjectKind::Workspace => WorkspaceReinstated { workspace_id: subject.id }.into(),
    };
    Ok(outbox::publish(tx, event).await?)
}

impl Eraser {
    /// Revokes one batch of each kind of credential now. A run takes any that are locked or too many,
    /// and those in Redis.
    pub async fn revoke(
        &self,
        tx: &mut Tx,
        rulebook: &Rulebook,
        subject: &SubjectId,
        now: DateTime<Utc>,
    ) -> Result<(), Error> {
        self.revoke_all(tx, rulebook, subject.kind, &[(&subject.id, tx.traceparent())], now).await
    }

    /// The same for several accounts, or one workspace, each with the trace context of its request.
    pub async fn revoke_all(
        &self,
        tx: &mut Tx,
        rulebook: &Rulebook,
        kind: SubjectKind,
        all: &[(&str, Option<String>)],
        now: DateTime<Utc>,
    ) -> Result<(), Error> {
        if all.is_empty() {
            return Ok(());
        }
        let plan = rulebook.plan(&Task::Revoke(kind))?;
        let ids = Vec::from_iter(all.iter().map(|(id, _)| (*id).to_owned()));
        let has_more = self.revoke_one_batch(tx, rulebook, &plan, Values::new(now, &ids)).await?;
        if has_more || !rulebook.policy.redis.is_empty() {
            let works = ids.into_iter().map(|id| Work::Revoke { subject: SubjectId { kind, id } });
            runs::create_all(tx, works.zip(all.iter().map(|(_, trace)| trace.clone())).collect())
                .await?;
        }
        Ok(())
    }

    /// Ends access in the transaction that accepts the request. Its run does the rest.
    pub async fn end_access(
        &self,
        tx: &mut Tx,
        rulebook: &Rulebook,
        request: &Request,
    ) -> Result<(), Error> {
        let now = tx.now().await?;
        for part in parts(rulebook, &request.reach, request.time)? {
            let is_sure = staleness(request, std::slice::from_ref(&part), now).is_none();
            if part.plan.is_revocation() && is_sure {
                let values = part.chunk.values(now, Some(request.id));
                self.revoke_one_batch(tx, rulebook, &part.plan, values).await?;
            }
        }
        Ok(())
    }

    /// Counts towards the run in `values`, and gives whether rows are left.
    async fn revoke_one_batch(
        &self,
        tx: &mut Tx,
        rulebook: &Rulebook,
        plan: &Plan<'_>,
        values: Values<'_>,
    ) -> Result<bool, Error> {
        let (permit, mut has_more) = (Permit::for_revocation(plan, rulebook)?, false);
        for step in plan.steps() {
            let queries = StepRows::new(plan, step, permit.holds());
            let rows = values.up_to(self.most_rows).addresses(tx, &queries.find()).await?;
            if rows.is_empty() {
                continue;
            }
            let rows = Rows::Listed { rows: &rows, skips_locked: true };
            let applied = batch::apply(tx, &permit, (plan, step), values, rows).await?;
            for ((dataset, counts), run) in
                applied.by_dataset(plan, step).into_iter().zip(values.run.iter().cycle())
            {
                runs::count(tx, *run, dataset, counts).await?;
            }
            has_more |= values.count(tx, &queries.count()).await? > 0;
        }
        Ok(has_more)
    }
}
