//! Notices that the database may have gone back in time. A replica that takes over may lack the last holds, and nothing
//! in it shows that. So after every restart, nothing is deleted until the ledger has all that the broker's journal has.

use lapse_events::{Message, Worker};
use uuid::Uuid;

use super::{blockers, inbox};
use crate::database::{Result, Tx};
use crate::messages::outbox::{self, Command};

#[derive(sqlx::FromRow)]
pub struct State {
    /// Marks this ledger's entries.
    pub ledger: Uuid,
    /// Set while the journal has yet to be checked in this incarnation of the database.
    pub unchecked: Option<Uuid>,
}

pub async fn state(tx: &mut Tx) -> Result<State> {
    let sql = "SELECT ledger, md5(nullif(lapse.incarnation(), checked_in))::uuid AS unchecked FROM lapse.journal";
    tx.row(sql, ()).await
}

/// Any marker has the holds worker check the journal, and none may be on its way.
pub async fn ask_for_check(tx: &mut Tx) -> Result<()> {
    if state(tx).await?.unchecked.is_some() {
        outbox::command(
            tx,
            Worker::Holds.as_str(),
            Command::PassMarker { marker: Uuid::nil() },
            None,
        );
    }
    Ok(())
}

/// Does nothing if the database has restarted again since the check began.
pub async fn mark_checked(tx: &mut Tx, incarnation: Uuid) -> Result<()> {
    let sql = "UPDATE lapse.journal SET checked_in = lapse.incarnation() WHERE md5(lapse.incarnation())::uuid = $1";
    tx.run(sql, (incarnation,)).await
}

/// Whether the ledger knows of this event or, if it became a dead letter, of that.
pub async fn has(tx: &mut Tx, message: &Message, is_dead: bool) -> Result<bool> {
    if is_dead {
        return blockers::has_had(tx, message).await;
    }
    let Some(identity) = message.identity() else { return Ok(false) };
    let identity = inbox::storable(tx, &identity).await?;
    let sql = "SELECT EXISTS (SELECT FROM lapse.inbox WHERE source = $1 AND event_id = $2)";
    tx.value(sql, (identity.source.as_str(), identity.id.as_str())).await
}
