//! Lapse's advisory locks. Each lasts until its transaction ends.

use super::error::Result;
use super::transaction::Tx;

/// "laps" in ASCII. The two-key form can't collide with an application's one-key locks.
pub(crate) const LOCK_CLASS: i32 = 0x6c61_7073;

#[derive(Clone, Copy)]
pub(crate) enum Lock {
    Fence = 1,
    Commands = 2,
    /// The guard's triggers take this one shared.
    Guard = 3,
    Scheduler = 4,
    StartJob = 5,
    Chain = 6,
    Admins = 7,
    Brake = 8,
    Announcements = 9,
}

impl Lock {
    pub(crate) async fn take(self, tx: &mut Tx) -> Result<()> {
        tx.run("SELECT pg_advisory_xact_lock($1, $2)", (LOCK_CLASS, self as i32)).await
    }

    /// False if another transaction has it.
    pub(crate) async fn try_take(self, tx: &mut Tx) -> Result<bool> {
        tx.value("SELECT pg_try_advisory_xact_lock($1, $2)", (LOCK_CLASS, self as i32)).await
    }
}
