//! CloudEvents 1.0 in structured and binary mode, and bare `data` objects.

use std::collections::BTreeMap;

use chrono::{DateTime, SecondsFormat, TimeDelta, Utc};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Map, Value};

use crate::worker::takes_time_of_receipt;
use crate::{Id, Incoming, Unreadable, json, misspellings, time};

/// Allows for clock skew, but not for a wrong time zone: a request stamped hours ahead would
/// outrank the cancellation that follows it.
const MAX_SKEW: TimeDelta = TimeDelta::minutes(10);

const HEADER_PREFIXES: [&str; 4] = ["ce-", "cloudEvents:", "cloudEvents_", ""];

/// The source of a bare event that has no AMQP `app_id`.
const UNNAMED_SOURCE: &str = "amqp";

/// A message as the broker delivered it.
#[derive(Clone, Debug, Default)]
pub struct Message {
    pub routing_key: String,
    pub body: Vec<u8>,
    pub headers: BTreeMap<String, String>,
    pub message_id: Option<String>,
    pub app_id: Option<String>,
    /// The time since 1970, in seconds or a smaller unit.
    pub timestamp: Option<u64>,
}

impl Message {
    /// A W3C trace field, from a header or else from the CloudEvents tracing extension.
    pub fn trace_field(&self, name: &str) -> Option<String> {
        let in_headers = HEADER_PREFIXES.iter().rev().find_map(|prefix| self.header(prefix, name));
        in_headers.map(str::to_owned).or_else(|| {
            let body = json::parse(&self.body).ok()?;
            Some(body.get(name)?.as_str()?.to_owned())
        })
    }

    /// The `source` and the `id`, if both can be read. The rest of the event may be unreadable.
    pub fn identity(&self) -> Option<Identity> {
        Envelope::as_far_as_readable(self).identity().ok()
    }

    /// The `type` attribute, which may differ from the routing key.
    pub fn stated_type(&self) -> Option<String> {
        Envelope::as_far_as_readable(self).event_type?.as_str().map(str::to_owned)
    }

    /// As much of the `source` and the `id` as can be read.
    pub(crate) fn labels(&self) -> (Option<Id>, Option<Id>) {
        let Envelope { source, id, .. } = Envelope::as_far_as_readable(self);
        let id = id.or(self.message_id.as_deref().map(Value::from));
        (required("source", &source).ok(), required("id", &id).ok())
    }

    fn header(&self, prefix: &str, name: &str) -> Option<&str> {
        let name = format!("{prefix}{name}");
        let found = self.headers.iter().find(|(key, _)| key.eq_ignore_ascii_case(&name));
        found.map(|(_, value)| value.as_str())
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Identity {
    pub source: Id,
    pub id: Id,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Event {
    pub identity: Identity,
    pub data: Incoming,
    time: Option<DateTime<Utc>>,
}

impl Event {
    pub fn read(message: &Message) -> Result<Self, Unreadable> {
        let envelope = Envelope::open(message)?;
        envelope.check_type(&message.routing_key)?;
        let identity = envelope.identity()?;
        let data = match (&envelope.data, &envelope.data_base64) {
            (Some(data), None) => data,
            (None, Some(encoded)) => &json::parse_base64(encoded)?,
            (None, None) => return Err(Unreadable::new("missing field `data`")),
            _ => return Err(Unreadable::new("it has both `data` and `data_base64`")),
        };
        if !data.is_object() {
            return Err(Unreadable::new("`data` is not a JSON object"));
        }
        misspellings::refuse(&message.routing_key, data, &envelope.others)?;
        let data = Incoming::read(&message.routing_key, data)?;
        let time = envelope.time.map(|time| time::parse(&json::as_text(&time))).transpose()?;
        Ok(Self { identity, data, time })
    }

    pub fn stated_time(&self) -> Option<DateTime<Utc>> {
        self.time
    }

    /// The time that orders this event among its subject's others.
    pub fn time(&self, now: DateTime<Utc>) -> Result<DateTime<Utc>, Unreadable> {
        match self.time {
            Some(time) if time - now <= MAX_SKEW => Ok(time),
            _ if takes_time_of_receipt(self.data.event_type()) => Ok(now),
            Some(_) => Err(Unreadable::new("`time` is more than 10 minutes in the future")),
            None => Err(Unreadable::new("missing field `time` (or the AMQP timestamp)")),
        }
    }
}

/// The attributes of an event, from wherever its mode puts them.
struct Envelope {
    specversion: Option<Value>,
    id: Option<Value>,
    source: Option<Value>,
    event_type: Option<Value>,
    time: Option<Value>,
    data: Option<Value>,
    data_base64: Option<Value>,
    others: Map<String, Value>,
}

impl Envelope {
    fn as_far_as_readable(message: &Message) -> Self {
        Self::open(message).unwrap_or_else(|_| Self::from_properties(message, None))
    }

    fn open(message: &Message) -> Result<Self, Unreadable> {
        let mut body = json::parse(&message.body)?;
        let fields =
            body.as_object_mut().ok_or(Unreadable::new("the body is not a JSON object"))?;
        let has = |name| fields.contains_key(name);
        let structured = has("specversion") || has("type") && (has("data") || has("data_base64"));
        if !structured {
            return Ok(Self::from_properties(message, Some(body)));
        }
        let mut take = |name| fields.remove(name).filter(|value| !value.is_null());
        Ok(Self {
            specversion: take("specversion"),
            id: take("id"),
            source: take("source"),
            event_type: take("type"),
            time: take("time"),
            data: take("data"),
            data_base64: take("data_base64"),
            others: std::mem::take(fields),
        })
    }

    fn from_properties(message: &Message, data: Option<Value>) -> Self {
        let timestamp = message.timestamp.filter(|number| *number > 0).map(time::of_timestamp);
        let app_id = message.app_id.as_deref().filter(|id| !id.is_empty());
        let bare = Self {
            specversion: Some("1.0".into()),
            id: message.message_id.as_deref().map(Value::from),
            source: Some(app_id.unwrap_or(UNNAMED_SOURCE).into()),
            event_type: Some(message.routing_key.as_str().into()),
            time: timestamp.map(Value::from),
            data,
            data_base64: None,
            others: Map::new(),
        };
        let is_used = |prefix: &&str| message.header(prefix, "specversion").is_some();
        let Some(prefix) = HEADER_PREFIXES.into_iter().find(is_used) else { return bare };
        let header = |name| message.header(prefix, name).map(Value::from);
        Self {
            specversion: header("specversion"),
            id: header("id"),
            source: header("source"),
            event_type: header("type"),
            time: header("time").or(bare.time),
            ..bare
        }
    }

    fn check_type(&self, routing_key: &str) -> Result<(), Unreadable> {
        if required::<String>("specversion", &self.specversion)? != "1.0" {
            return Err(Unreadable::new("`specversion` is not \"1.0\""));
        }
        let event_type = required::<String>("type", &self.event_type)?;
        if event_type != routing_key {
            let event_type = json::excerpt(&event_type);
            let key = json::excerpt(routing_key);
            let reason = format!("the type {event_type} differs from the routing key {key}");
            return Err(Unreadable::new(reason));
        }
        Ok(())
    }

    fn identity(&self) -> Result<Identity, Unreadable> {
        if self.id.is_none() {
            return Err(Unreadable::new("missing field `id` (or the AMQP message_id)"));
        }
        Ok(Identity { source: required("source", &self.source)?, id: required("id", &self.id)? })
    }
}

fn required<T: DeserializeOwned>(name: &str, value: &Option<Value>) -> Result<T, Unreadable> {
    let value = value.as_ref().ok_or_else(|| Unreadable::new(format!("missing field `{name}`")))?;
    json::read(name, value)
}

/// An event to write, in structured mode.
pub struct Structured<'a, Data> {
    pub id: &'a str,
    pub source: &'a str,
    pub event_type: &'a str,
    pub time: DateTime<Utc>,
    pub data: &'a Data,
}

impl<Data: Serialize> Structured<'_, Data> {
    pub fn to_json(&self) -> String {
        serde_json::json!({
            "specversion": "1.0",
            "id": self.id,
            "source": self.source,
            "type": self.event_type,
            "time": self.time.to_rfc3339_opts(SecondsFormat::Micros, true),
            "datacontenttype": "application/json",
            "data": self.data,
        })
        .to_string()
    }
}

#[cfg(test)]
mod tests;
