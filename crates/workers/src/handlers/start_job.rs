//! `timer.fired`. The work begins once the run has committed.

use lapse_events::incoming::TimerFired;
use lapse_ledger::answers::Answer;
use lapse_ledger::runs::{self, Work};

use super::Context;
use crate::failure::{NotApplied, Outcome};

pub(super) async fn handle(data: &TimerFired, context: Context<'_>) -> Outcome<Answer> {
    let job = context.rulebook.policy.jobs.get(data.job.as_str());
    let job = job.ok_or(NotApplied::unreadable("`data.job`: the policy has no such job"))?;
    job.may_start(data.actor.as_ref())?;
    let work = Work::Job { job: data.job.to_string() };
    runs::create(context.tx, &work, Some(&context.event.identity)).await?;
    Ok(Answer::default())
}
