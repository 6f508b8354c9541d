//! JSON reading with limits, and with errors that never quote a value: they end up in logs.

use std::collections::BTreeSet;
use std::fmt;

use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;
use serde::de::{self, DeserializeOwned, DeserializeSeed};
use serde_json::Value;

use crate::Unreadable;

pub const MAX_BODY_BYTES: usize = 1024 * 1024;
const MAX_DEPTH: usize = 64;

/// Parses a body within the limits on size and depth.
pub fn parse(body: &[u8]) -> Result<Value, Unreadable> {
    if body.len() > MAX_BODY_BYTES {
        let size = body.len();
        return Err(Unreadable::new(format!("the body is {size} bytes, over the limit of 1 MiB")));
    }
    if body.iter().take(4).any(|byte| [0x00, 0xFF, 0xFE].contains(byte)) {
        let reason = "the body is not JSON in UTF-8: it looks like UTF-16 or binary";
        return Err(Unreadable::new(reason));
    }
    if let Err(error) = str::from_utf8(body) {
        let at = error.valid_up_to();
        return Err(Unreadable::new(format!("the body is not JSON in UTF-8: see byte {at}")));
    }
    let body = body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(body);
    let explain = |error: serde_json::Error| match error.classify() {
        serde_json::error::Category::Data => Unreadable::new(error.to_string()),
        _ => Unreadable::new(format!("the body is not JSON: {error}")),
    };
    let mut deserializer = serde_json::Deserializer::from_slice(body);
    Inspection { depth: 0 }.deserialize(&mut deserializer).map_err(explain)?;
    serde_json::from_slice(body).map_err(explain)
}

/// Reads a CloudEvent's `data_base64`, which is how the SDKs write data that they are given as bytes.
pub(crate) fn parse_base64(value: &Value) -> Result<Value, Unreadable> {
    let bytes =
        value.as_str().and_then(|text| STANDARD_NO_PAD.decode(text.trim_end_matches('=')).ok());
    parse(&bytes.ok_or(Unreadable::new("`data_base64` is not Base64"))?)
        .map_err(|cause| Unreadable::new(format!("in `data_base64`, {cause}")))
}

pub(crate) fn read<T: DeserializeOwned>(name: &str, value: &Value) -> Result<T, Unreadable> {
    serde_path_to_error::deserialize(value).map_err(|error| {
        let path = match error.path().to_string().as_str() {
            "." => name.to_owned(),
            inner => format!("{name}.{inner}"),
        };
        let cause = without_value(&error.inner().to_string());
        Unreadable::new(format!("{}: {cause}", excerpt(&path)))
    })
}

/// A string without its quotes, or any other value as JSON.
pub(crate) fn as_text(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), str::to_owned)
}

/// Quotes a name from an event: short, and with control characters escaped.
pub(crate) fn excerpt(name: &str) -> String {
    format!("`{}`", name.chars().take(80).flat_map(char::escape_debug).collect::<String>())
}

fn without_value(message: &str) -> String {
    let causes = [
        ("invalid type", "wrong type"),
        ("invalid value", "wrong value"),
        ("unknown variant", "unknown value"),
        ("unknown field", "unknown field"),
    ];
    let cause = causes.iter().find(|(prefix, _)| message.starts_with(prefix));
    match (cause, message.rsplit_once(", expected ")) {
        (Some((_, cause)), Some((_, expected))) => format!("{cause}, expected {expected}"),
        _ => message.to_owned(),
    }
}

/// Refuses deep nesting, and repeated keys: with two `account_id`s, either could be the wrong person.
#[derive(Clone, Copy)]
struct Inspection {
    depth: usize,
}

impl Inspection {
    fn deeper<E: de::Error>(self) -> Result<Self, E> {
        if self.depth == MAX_DEPTH {
            return Err(E::custom(format!("the body is nested deeper than {MAX_DEPTH} levels")));
        }
        Ok(Self { depth: self.depth + 1 })
    }
}

impl<'de> DeserializeSeed<'de> for Inspection {
    type Value = ();

    fn deserialize<D: de::Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        deserializer.deserialize_any(self)
    }
}

macro_rules! accept {
    ($($method:ident($($scalar:ty)?)),*) => {
        $(fn $method<E: de::Error>(self $(, _: $scalar)?) -> Result<(), E> { Ok(()) })*
    };
}

impl<'de> de::Visitor<'de> for Inspection {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("JSON")
    }

    accept!(
        visit_unit(),
        visit_bool(bool),
        visit_i64(i64),
        visit_u64(u64),
        visit_f64(f64),
        visit_str(&str)
    );

    fn visit_seq<A: de::SeqAccess<'de>>(self, mut items: A) -> Result<(), A::Error> {
        let inner = self.deeper()?;
        while items.next_element_seed(inner)?.is_some() {}
        Ok(())
    }

    fn visit_map<A: de::MapAccess<'de>>(self, mut entries: A) -> Result<(), A::Error> {
        let inner = self.deeper()?;
        let mut keys = BTreeSet::new();
        while let Some(key) = entries.next_key::<String>()? {
            if let Some(key) = keys.replace(key) {
                let key = excerpt(&key);
                return Err(de::Error::custom(format!("the field {key} appears twice")));
            }
            entries.next_value_seed(inner)?;
        }
        Ok(())
    }
}
