//! Notices a transaction whose connection has gone silent. sqlx has no time-out for reading.

use std::cell::RefCell;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::error::DbError;

const LOOK_EVERY: Duration = Duration::from_secs(1);

tokio::task_local! {
    static OPEN: RefCell<Vec<Weak<Pulse>>>;
}

/// When a transaction last began a statement.
pub(super) struct Pulse {
    last: Mutex<Instant>,
    /// By then the server, if it is there, has answered or has ended the session.
    longest_gap: Duration,
}

impl Pulse {
    pub(super) fn start(longest_gap: Duration) -> Arc<Self> {
        let pulse = Arc::new(Self { last: Mutex::new(Instant::now()), longest_gap });
        let _ = OPEN.try_with(|open| open.borrow_mut().push(Arc::downgrade(&pulse)));
        pulse
    }

    pub(super) fn beat(&self) {
        *self.last.lock() = Instant::now();
    }

    fn has_stopped(&self) -> bool {
        self.last.lock().elapsed() > self.longest_gap
    }
}

/// Gives the work up, as an outage, once a transaction that it began has gone silent. That is as safe
/// as a crash.
pub async fn watched<T, E: From<DbError>>(
    work: impl Future<Output = Result<T, E>>,
) -> Result<T, E> {
    let any_has_stopped = |open: &RefCell<Vec<Weak<Pulse>>>| {
        open.borrow_mut().retain(|pulse| pulse.strong_count() > 0);
        open.borrow().iter().filter_map(Weak::upgrade).any(|pulse| pulse.has_stopped())
    };
    let mut work = Box::pin(work);
    let watch = async {
        loop {
            match tokio::time::timeout(LOOK_EVERY, &mut work).await {
                Ok(outcome) => return outcome,
                Err(_) if OPEN.with(any_has_stopped) => return Err(DbError::silence().into()),
                Err(_) => {}
            }
        }
    };
    OPEN.scope(RefCell::default(), watch).await
}
