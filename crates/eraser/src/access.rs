//! Ends a subject's access, or gives it back, inside the transaction that accepts the event.

use chrono::{DateTime, Utc};
use lapse_events::outgoing::Counts;
use lapse_ledger::Tx;
use lapse_ledger::runs::{self, Work};
use lapse_ledger::subjects::{Disabled, SubjectId};
use lapse_planner::{Plan, Task, restore_sql};
use sqlx::AssertSqlSafe;
use uuid::Uuid;

use crate::batch::{self, Batch, Rows};
use crate::permit::Permit;
use crate::scan::{Focus, Scan};
use crate::{Eraser, Error, Rulebook};

/// Sets the `disable` columns, and gives what is needed to undo that.
pub async fn disable(
    tx: &mut Tx,
    rulebook: &Rulebook,
    subject: &SubjectId,
    now: DateTime<Utc>,
) -> Result<Vec<Disabled>, Error> {
    // Its plan fails on a fault in the subject's own table, or in its `disable`.
    rulebook.plan(&Task::Revoke(subject.kind))?;
    let Some(disabling) = rulebook.model.disabling(subject.kind) else { return Ok(Vec::new()) };
    let values = |sql| {
        let query = sqlx::query_scalar::<_, Vec<Option<String>>>(AssertSqlSafe(sql));
        query.bind(now.naive_utc()).bind([&subject.id])
    };
    let earlier = values(disabling.read_sql).fetch_optional(&mut **tx).await?.unwrap_or_default();
    let written = values(disabling.write_sql).fetch_optional(&mut **tx).await?.unwrap_or_default();
    let columns = disabling.columns.into_iter().zip(earlier).zip(written);
    Ok(columns.map(|((column, earlier), written)| Disabled { column, earlier, written }).collect())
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
        let plan = rulebook.plan(&Task::Revoke(subject.kind))?;
        let focus = Focus::on(now, std::slice::from_ref(&subject.id));
        let has_more = self.revoke_one_batch(tx, rulebook, &plan, focus, None).await?;
        if has_more || !rulebook.policy.redis.is_empty() {
            runs::create(tx, &Work::Revoke { subject: subject.clone() }, None).await?;
        }
        Ok(())
    }

    /// Counts towards `run`, and gives whether rows are left.
    pub(crate) async fn revoke_one_batch(
        &self,
        tx: &mut Tx,
        rulebook: &Rulebook,
        plan: &Plan<'_>,
        focus: Focus<'_>,
        run: Option<Uuid>,
    ) -> Result<bool, Error> {
        let (permit, focus) = (Permit::for_revocation(plan, rulebook)?, Focus { run, ..focus });
        let mut has_more = false;
        for step in plan.steps() {
            let find = plan.find_sql(step, permit.holds());
            let rows = focus.find(tx, find, Scan::default(), self.most_rows).await?;
            if rows.is_empty() {
                continue;
            }
            let batch =
                Batch { plan, step, focus, rows: Rows::Listed { rows: &rows, skips_locked: true } };
            let counts = batch::apply(tx, &permit, batch).await?.counts;
            if let Some(run) = run.filter(|_| counts != Counts::default()) {
                runs::count(tx, run, plan.dataset(step), counts).await?;
            }
            has_more |=
                focus.count(tx, plan.count_sql(step, permit.holds()), Scan::default()).await? > 0;
        }
        Ok(has_more)
    }
}
