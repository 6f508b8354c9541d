//! `participant.confirmed`. The broker's permissions decide who may publish it.

use lapse_events::incoming::ParticipantConfirmed;
use lapse_ledger::participants;
use lapse_ledger::runs::{self, Work};
use uuid::Uuid;

use super::Context;
use crate::failure::{NotApplied, Outcome};

pub(super) async fn handle(data: &ParticipantConfirmed, context: Context<'_>) -> Outcome {
    let request = Uuid::try_parse(data.request_id.as_str());
    let request = request.map_err(|_| NotApplied::unreadable("`data.request_id` is not a UUID"))?;
    let subject = participants::confirm(context.tx, request, data.participant.as_str()).await?;
    let subject =
        subject.ok_or(NotApplied::refused("this participant was sent no such request"))?;
    // A run queries the tables again before the subject is reported as erased.
    Ok(runs::create(context.tx, &Work::Erase { subject }, None).await?)
}
