//! What a policy needs of the workers' settings, and `lapse preflight`, which tries them before a rollout.

use anyhow::{Context, bail};
use lapse_events::Worker;
use lapse_ledger::Patience;
use lapse_policy::Policy;
use lapse_rulebook::Rulebook;
use lapse_rulebook::catalog::{self, Depth};

use crate::mail;
use crate::process::{Process, Role};
use crate::{WrongCall, settings};

fn needs_objects(workers: &[Worker], rulebook: &Rulebook) -> bool {
    workers.contains(&Worker::Timers) && rulebook.needs_store()
}

fn needs_redis(workers: &[Worker], policy: &Policy) -> bool {
    let revokes = |worker: &Worker| !matches!(worker, Worker::Holds | Worker::Notifier);
    workers.iter().any(revokes) && !policy.redis.is_empty()
}

/// The stores that these workers need under this policy, and that have no setting.
pub(crate) fn missing_stores(
    workers: &[Worker],
    rulebook: &Rulebook,
) -> Result<Vec<String>, WrongCall> {
    let mut missing = Vec::new();
    for (is_needed, variable, cause) in [
        (
            needs_objects(workers, rulebook),
            "LAPSE_OBJECT_STORE",
            "`files`, `folders` or a `prefix`",
        ),
        (needs_redis(workers, &rulebook.policy), "REDIS_URL", "sessions in Redis"),
    ] {
        if is_needed && settings::optional(variable)?.is_none() {
            missing.push(format!("{variable}: not set, and the policy has {cause}"));
        }
    }
    Ok(missing)
}

pub(crate) fn lacks_mail_server(workers: &[Worker], policy: &Policy) -> bool {
    workers.contains(&Worker::Notifier)
        && policy.mail.is_some()
        && settings::optional("SMTP_URL").is_ok_and(|url| url.is_none())
}

/// Fails with everything that would keep these roles from working under the policy. It changes nothing, and needs no
/// ledger and no queue.
pub async fn preflight(roles: &[&Role], policy: Policy) -> anyhow::Result<()> {
    let process = Process::from_settings(roles)?;
    process.prepare(roles)?;
    let (workers, mut faults) = (&process.workers, Vec::new());
    match process.broker.reach(Worker::Timers).await {
        Err(error) if !error.is_no_such_queue() => faults.push(format!("AMQP_URL: {error}")),
        _ => {}
    }
    let read = async {
        let mut tx = process.ledger.patiently().await?.begin(Patience::Long).await?;
        catalog::read(&mut tx, Depth::Work).await
    };
    let rulebook = Rulebook::new(0, policy, read.await.context("DATABASE_URL")?);

    faults.extend(missing_stores(workers, &rulebook)?);
    if let Some(store) = settings::object_store()?.filter(|_| needs_objects(workers, &rulebook)) {
        faults.extend(store.reach_for_removal().await.err().map(|error| error.0));
    }
    if let Some(redis) = settings::redis()?.filter(|_| needs_redis(workers, &rulebook.policy)) {
        faults.extend(redis.connect().await.err().map(|error| error.0));
    }
    faults.extend(lacks_mail_server(workers, &rulebook.policy).then(|| mail::UNSET.to_owned()));
    if !faults.is_empty() {
        bail!("the workers could not work with these settings:\n  {}", faults.join("\n  "));
    }
    Ok(())
}
