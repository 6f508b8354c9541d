//! Takes up the work that a hold, an order or a blocker has kept waiting.

use lapse_events::SubjectKind;

use super::{erasures, requests};
use crate::database::{Result, Tx};
use crate::work::objects;
use crate::work::runs::{self, Work};

/// For the end of a hold, an order or a blocker, under the fence.
pub async fn resume_erasures(tx: &mut Tx) -> Result<()> {
    for kind in SubjectKind::ALL {
        if erasures::any_interrupted(tx, kind).await? {
            runs::create_unless_pending(tx, &Work::Resume { kind }).await?;
        }
    }
    if objects::any(tx).await? {
        runs::revive(tx, &Work::Objects).await?;
    }
    requests::resume(tx, true).await
}
