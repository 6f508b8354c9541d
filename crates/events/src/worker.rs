/// A worker, and so a queue.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Worker {
    Accounts,
    Workspaces,
    /// Takes, in order, every event that can stop a deletion.
    Holds,
    Timers,
    /// Sends mail. It takes no events, only Lapse's own commands.
    Notifier,
}

impl Worker {
    /// The workers that take events, which leaves out the notifier.
    pub const ALL: [Self; 4] = [Self::Accounts, Self::Workspaces, Self::Holds, Self::Timers];

    pub fn with_queues() -> impl Iterator<Item = Self> {
        Self::ALL.into_iter().chain([Self::Notifier])
    }

    pub fn as_str(self) -> &'static str {
        match self {
            Self::Accounts => "accounts",
            Self::Workspaces => "workspaces",
            Self::Holds => "holds",
            Self::Timers => "timers",
            Self::Notifier => "notifier",
        }
    }

    pub fn named(name: &str) -> Option<Self> {
        Self::with_queues().find(|worker| worker.as_str() == name)
    }

    pub fn for_type(event_type: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|worker| worker.event_types().contains(&event_type))
    }
}

/// Whether the event needs no `time` of its own, because the time of its arrival will do.
pub(crate) fn takes_time_of_receipt(event_type: &str) -> bool {
    matches!(event_type, "timer.fired" | "hold.applied")
}
