//! What Lapse's exchanges and queues are called.

use lapse_events::Worker;

/// Messages expire only at the head of a queue, so each length of delay has its own.
const RETRY_QUEUES: u32 = 5;

#[derive(Clone, Debug)]
pub struct Names {
    namespace: String,
    incoming: String,
}

impl Names {
    /// Both names must have passed [`Self::check`].
    pub fn new(namespace: &str, incoming_exchange: &str) -> Result<Self, &'static str> {
        let names =
            Self { namespace: namespace.to_owned(), incoming: incoming_exchange.to_owned() };
        if [names.outgoing_exchange(), names.internal_exchange()].contains(&names.incoming) {
            return Err("the incoming exchange can't be one of Lapse's own");
        }
        Ok(names)
    }

    pub fn check(name: &str) -> Result<(), &'static str> {
        let is_plain = |c: char| c.is_ascii_alphanumeric() || "-_.:".contains(c);
        if !(1..=200).contains(&name.len()) || !name.chars().all(is_plain) {
            return Err("expected 1 to 200 letters, digits, `-`, `_`, `.` or `:`");
        }
        Ok(())
    }

    pub fn namespace(&self) -> &str {
        &self.namespace
    }

    pub(crate) fn incoming_exchange(&self) -> &str {
        &self.incoming
    }

    pub(crate) fn outgoing_exchange(&self) -> String {
        format!("{}.events", self.namespace)
    }

    /// Routes to each of Lapse's queues by its name. Only Lapse may publish here.
    pub(crate) fn internal_exchange(&self) -> String {
        format!("{}.internal", self.namespace)
    }

    pub fn queue(&self, worker: Worker) -> String {
        format!("{}.{}", self.namespace, worker.as_str())
    }

    pub(crate) fn dead_letter_queue(&self, worker: Worker) -> String {
        format!("{}.dlq", self.queue(worker))
    }

    /// Gets a copy of each dead letter of the holds queue, for the holds worker to find those that
    /// the broker made by itself.
    pub(crate) fn dropped_queue(&self) -> String {
        format!("{}.dropped", self.queue(Worker::Holds))
    }

    /// Keeps a copy of each event that the holds worker has handled.
    pub(crate) fn journal_queue(&self) -> String {
        format!("{}.journal", self.queue(Worker::Holds))
    }

    pub(crate) fn retry_queue(&self, worker: Worker, failures: u32) -> String {
        format!("{}.retry.{}", self.queue(worker), failures.clamp(1, retry_queue_count(worker)))
    }

    pub(crate) fn retry_queues(&self, worker: Worker) -> impl Iterator<Item = String> {
        (1..=retry_queue_count(worker)).map(move |failures| self.retry_queue(worker, failures))
    }
}

/// The delays of the holds queue are all short.
fn retry_queue_count(worker: Worker) -> u32 {
    if worker == Worker::Holds { 1 } else { RETRY_QUEUES }
}
