//! Work that doesn't advance, whatever the cause.

use lapse_broker::QueueState;
use lapse_ledger::health::{Health, Stall};

use super::{MOST_OF_A_KIND, Need, Problems};

impl Problems {
    pub(super) fn stalls(&mut self, health: &Health, queues: &[QueueState]) {
        if let Some(error) = &health.write_error {
            let fix = "free some disk, or point DATABASE_URL at the primary";
            self.note(Need::Connection, format!("the database takes no writes: {error}"), fix);
        }
        let (listed, rest) = health.stalled.split_at(health.stalled.len().min(MOST_OF_A_KIND));
        for stall in listed {
            self.note(
                Need::Repair,
                in_words(stall),
                format!("read the log of lapse-{}", stall.queue),
            );
        }
        if !rest.is_empty() {
            self.note(
                Need::Repair,
                format!("{} more have not advanced", rest.len()),
                "lapse status --json",
            );
        }
        for QueueState { queue, .. } in
            queues.iter().filter(|own| health.is_silent(own.queue, own.consumers))
        {
            let what = format!("the consumers of the {queue} queue don't report to the ledger");
            self.note(
                Need::Repair,
                what,
                format!("read the log of lapse-{queue}, and check its DATABASE_URL"),
            );
        }
        for (route, count) in health.refused.iter().take(MOST_OF_A_KIND) {
            let what =
                format!("a queue refuses `{route}`, so {count} message(s) wait in the outbox");
            self.note(
                Need::Repair,
                what,
                "find the queue that is full or down: rabbitmqctl list_queues name messages state",
            );
        }
    }
}

fn in_words(Stall { queue, run_id, work, seconds, waits_for, last_error }: &Stall) -> String {
    let name = match run_id.zip(work.as_ref()) {
        Some((id, work)) => format!("the run {id}, for {},", work.in_words()),
        None => format!("a message of the {queue} queue"),
    };
    let wait =
        waits_for.map(|cause| format!(", and waits for {}", cause.in_words())).unwrap_or_default();
    let error = last_error.as_ref().map(|error| format!(": {error}")).unwrap_or_default();
    format!("{name} has not advanced for {} minutes{wait}{error}", seconds / 60)
}
