//! Reads a publisher's headers, and chooses which of them are kept when its message is sent on.

use std::collections::BTreeMap;

use chrono::DateTime;
use lapin::BasicProperties;
use lapin::types::{AMQPValue, ShortString};

/// Leaves room for Lapse's own headers in a frame of RabbitMQ's default size, 128 KiB.
const MAX_HEADER_BYTES: usize = 64 * 1024;

pub(crate) fn to_send_on(original: &BasicProperties) -> BTreeMap<ShortString, AMQPValue> {
    let headers = original.headers().iter().flatten();
    let kept = headers.filter(|header| is_kept(header.0.as_str()) && is_sendable(*header));
    // The debug form is at least as long as the header is on the wire.
    let fitting = smallest_that_fit(kept, |header| format!("{header:?}").len());
    fitting.into_iter().map(|(name, value)| (name.clone(), value.clone())).collect()
}

pub(crate) fn smallest_that_fit<Header>(
    headers: impl Iterator<Item = Header>,
    size: impl Fn(&Header) -> usize,
) -> Vec<Header> {
    let mut headers = Vec::from_iter(headers);
    let mut total = 0;
    headers.sort_by_cached_key(&size);
    headers.retain(|header| {
        total += size(header);
        total <= MAX_HEADER_BYTES
    });
    headers
}

/// `CC` and `BCC` would route copies to other queues, and old `x-death` entries can make the broker
/// see a cycle and drop the message.
fn is_kept(name: &str) -> bool {
    let prefixes = ["lapse-", "x-death", "x-first-death-", "x-last-death-"];
    !["CC", "BCC", "x-delivery-count", "x-acquired-count"].contains(&name)
        && !prefixes.iter().any(|prefix| name.starts_with(prefix))
}

/// lapin reads a name with NUL in it, but refuses to write one.
fn is_sendable((name, value): (&ShortString, &AMQPValue)) -> bool {
    match value {
        _ if name.as_str().contains('\0') => false,
        AMQPValue::FieldTable(table) => table.inner().iter().all(is_sendable),
        AMQPValue::FieldArray(all) => all.as_slice().iter().all(|one| is_sendable((name, one))),
        _ => true,
    }
}

pub(crate) fn as_text(value: &AMQPValue) -> Option<String> {
    Some(match value {
        AMQPValue::LongString(text) => String::from_utf8(text.as_bytes().to_vec()).ok()?,
        AMQPValue::ByteArray(text) => String::from_utf8(text.as_slice().to_vec()).ok()?,
        AMQPValue::ShortString(text) => text.to_string(),
        AMQPValue::ShortShortInt(number) => number.to_string(),
        AMQPValue::ShortInt(number) => number.to_string(),
        AMQPValue::LongInt(number) => number.to_string(),
        AMQPValue::LongLongInt(number) => number.to_string(),
        AMQPValue::LongUInt(number) => number.to_string(),
        AMQPValue::Double(number) => number.to_string(),
        AMQPValue::Timestamp(number) => {
            let in_any_unit = lapse_events::parse_time(&number.to_string()).ok();
            in_any_unit.or(DateTime::from_timestamp((*number).try_into().ok()?, 0))?.to_rfc3339()
        }
        _ => return None,
    })
}
