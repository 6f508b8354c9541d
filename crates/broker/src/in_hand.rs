//! The messages that a consumer has taken and not yet settled. They limit its memory, and show whether it is stuck.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// With this much in hand, the consumer's socket is not read. RabbitMQ's prefetch counts messages, whatever their size.
const MOST_BYTES: usize = 16 << 20;

#[derive(Debug, Default)]
pub struct InHand(Mutex<State>);

#[derive(Debug, Default)]
struct State {
    /// In the order that they came: since when, and the last error.
    messages: BTreeMap<u64, (Instant, Option<String>)>,
    count: u64,
    bytes: usize,
    reader: Option<Waker>,
}

/// Counts one message until it is dropped.
pub(crate) struct Ticket {
    all: Arc<InHand>,
    number: u64,
    bytes: usize,
}

impl InHand {
    /// How long it has had its oldest message, with that message's last error.
    pub fn oldest(&self) -> Option<(Duration, Option<String>)> {
        self.0
            .lock()
            .messages
            .values()
            .next()
            .map(|(since, error)| (since.elapsed(), error.clone()))
    }

    pub(crate) fn add(self: &Arc<Self>, bytes: usize) -> Ticket {
        let mut state = self.0.lock();
        let number = state.count;
        (state.count, state.bytes) = (number + 1, state.bytes + bytes);
        state.messages.insert(number, (Instant::now(), None));
        Ticket { all: self.clone(), number, bytes }
    }

    pub(crate) fn poll_room(&self, context: &Context<'_>) -> Poll<()> {
        let mut state = self.0.lock();
        if state.bytes < MOST_BYTES {
            return Poll::Ready(());
        }
        state.reader = Some(context.waker().clone());
        Poll::Pending
    }
}

impl Ticket {
    pub(crate) fn note(&self, error: &impl ToString) {
        self.all
            .0
            .lock()
            .messages
            .entry(self.number)
            .and_modify(|(_, last)| *last = Some(error.to_string()));
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        let mut state = self.all.0.lock();
        state.messages.remove(&self.number);
        state.bytes -= self.bytes;
        state.reader.take().into_iter().for_each(Waker::wake);
    }
}
