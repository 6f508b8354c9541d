//! The replies to an incoming event. Each event gets one of these, or `request.refused`.

use schemars::JsonSchema;
use serde::Serialize;

use crate::{Event, Id, Message, Subject};

/// An event was understood, allowed and recorded.
#[derive(Clone, Debug, PartialEq, Serialize, JsonSchema)]
pub struct EventAccepted {
    #[serde(flatten)]
    pub subject: Subject,
    pub event_type: String,
    pub event_source: String,
    pub event_id: String,
    /// False if things stand as they did, say after a repeated request.
    pub changed: bool,
    /// Why nothing changed, or what to know besides.
    pub notes: Vec<String>,
}

impl EventAccepted {
    pub fn new(event: &Event, changed: bool, notes: Vec<String>) -> Self {
        Self {
            subject: event.data.subject(),
            event_type: event.data.event_type().to_owned(),
            event_source: event.identity.source.to_string(),
            event_id: event.identity.id.to_string(),
            changed,
            notes,
        }
    }
}

/// An event could not be read, or failed on every retry. It is a dead letter, and can be corrected under the same id.
#[derive(Clone, Debug, PartialEq, Serialize, JsonSchema)]
pub struct EventRejected {
    /// The routing key.
    pub event_type: String,
    /// Null if it can't be read.
    pub event_source: Option<String>,
    /// Null if it can't be read.
    pub event_id: Option<String>,
    /// Names the field, and never quotes a value.
    pub reason: String,
}

impl EventRejected {
    pub fn new(message: &Message, reason: &str) -> Self {
        let (source, id) = message.labels();
        Self {
            event_type: message.routing_key.clone(),
            event_source: source.as_ref().map(Id::to_string),
            event_id: id.as_ref().map(Id::to_string),
            reason: reason.to_owned(),
        }
    }
}
