//! Rewrites an AMQP 0-9-1 frame that the broker passes on and lapin refuses. No body is touched.

use amq_protocol::frame::parse_frame;
use amq_protocol::protocol::constants::{FRAME_END, FRAME_HEADER, FRAME_METHOD};
use amq_protocol::types::parsing::parse_field_table;

use crate::headers::smallest_that_fit;

/// RabbitMQ's default limit. The headers that it adds itself can take a message past it.
const MAX_FRAME_BYTES: usize = 128 * 1024;

#[derive(Clone, Copy)]
enum Field {
    Bytes(usize),
    Text,
    Table,
}

use Field::{Bytes, Table, Text};

/// A message's properties, in the order of their flags.
const PROPERTIES: [Field; 14] = [
    Text,
    Text,
    Table,
    Bytes(1),
    Bytes(1),
    Text,
    Text,
    Text,
    Text,
    Bytes(8),
    Text,
    Text,
    Text,
    Text,
];

/// `None` if the frame needs no repair, or can't be repaired.
pub(super) fn frame(frame: &[u8]) -> Option<Vec<u8>> {
    let (&[kind, channel_high, channel_low, ..], payload) =
        frame.split_last()?.1.split_first_chunk::<7>()?;
    let repair = match kind {
        FRAME_METHOD => method,
        FRAME_HEADER => properties,
        _ => return None,
    };
    if frame.len() <= MAX_FRAME_BYTES && parse_frame(frame).is_ok() {
        return None;
    }
    let payload = repair(payload)?;
    tracing::warn!("a message has a name or a property that can't be read as it is");
    Some([&[kind, channel_high, channel_low], &with_length(&payload)[..], &[FRAME_END]].concat())
}

/// Repairs `basic.deliver` and `basic.get-ok`, which carry the publisher's exchange and routing key.
fn method(mut rest: &[u8]) -> Option<Vec<u8>> {
    let mut repaired = rest.split_off(..4)?.to_vec();
    let fields: &[Field] = match repaired[..] {
        [0, 60, 0, 60] => &[Text, Bytes(9), Text, Text],
        [0, 60, 0, 71] => &[Bytes(9), Text, Text, Bytes(4)],
        _ => return None,
    };
    for field in fields {
        repaired.extend(field.repair(field.take(&mut rest)?).unwrap_or(vec![0]));
    }
    Some(repaired)
}

fn properties(mut rest: &[u8]) -> Option<Vec<u8>> {
    let class_and_size = rest.split_off(..12)?;
    let flags = u16::from_be_bytes(rest.split_off(..2)?.try_into().ok()?);
    let mut kept_flags = 0_u16;
    let mut values = Vec::new();
    for (field, flag) in PROPERTIES.iter().zip((0..16).rev().map(|bit| 1 << bit)) {
        if flags & flag != 0
            && let Some(value) = field.repair(field.take(&mut rest)?)
        {
            kept_flags |= flag;
            values.extend(value);
        }
    }
    Some([class_and_size, &kept_flags.to_be_bytes(), &values].concat())
}

impl Field {
    /// Takes the field off the front, with the length that it starts with.
    fn take<'a>(self, rest: &mut &'a [u8]) -> Option<&'a [u8]> {
        let size = match self {
            Bytes(size) => size,
            Text => 1 + usize::from(*rest.first()?),
            Table => 4 + u32::from_be_bytes(*rest.first_chunk()?) as usize,
        };
        rest.split_off(..size)
    }

    /// Binary text becomes hex, and is never cut short: two ids must not become one.
    fn repair(self, value: &[u8]) -> Option<Vec<u8>> {
        match self {
            Text if str::from_utf8(&value[1..]).is_err() => {
                let text = format!("0x{}", hex::encode(&value[1..]));
                Some([&[u8::try_from(text.len()).ok()?], text.as_bytes()].concat())
            }
            Table => Some(readable_headers(&value[4..])),
            Text | Bytes(_) => Some(value.to_vec()),
        }
    }
}

fn readable_headers(mut rest: &[u8]) -> Vec<u8> {
    let headers = std::iter::from_fn(|| take_header(&mut rest));
    let readable = headers.filter(|header| parse_field_table(&with_length(header)[..]).is_ok());
    with_length(&smallest_that_fit(readable, |header| header.len()).concat())
}

fn take_header<'a>(rest: &mut &'a [u8]) -> Option<&'a [u8]> {
    let whole = *rest;
    Text.take(rest)?;
    let value = match rest.split_off_first()? {
        b'V' => Bytes(0),
        b't' | b'b' | b'B' => Bytes(1),
        b's' | b'u' | b'U' => Bytes(2),
        b'I' | b'i' | b'f' => Bytes(4),
        b'D' => Bytes(5),
        b'l' | b'L' | b'd' | b'T' => Bytes(8),
        b'S' | b'x' | b'A' | b'F' => Table,
        _ => return None,
    };
    value.take(rest)?;
    Some(&whole[..whole.len() - rest.len()])
}

fn with_length(bytes: &[u8]) -> Vec<u8> {
    [&(bytes.len() as u32).to_be_bytes(), bytes].concat()
}

#[cfg(test)]
mod tests {
    use amq_protocol::frame::AMQPFrame;

    use super::*;

    fn header_frame(flags: u16, values: &[u8]) -> Vec<u8> {
        let payload = [&[0, 60, 0, 0, 0, 0, 0, 0, 0, 0, 0, 2], &flags.to_be_bytes()[..], values];
        [&[FRAME_HEADER, 0, 1], &with_length(&payload.concat())[..], &[FRAME_END]].concat()
    }

    fn read(odd: &[u8]) -> lapin::BasicProperties {
        match parse_frame(&frame(odd).unwrap()[..]).unwrap().1 {
            AMQPFrame::Header(1, header) if header.body_size == 2 => header.properties,
            other => panic!("{other:?}"),
        }
    }

    const HEADERS: u16 = 1 << 13;
    const MESSAGE_ID: u16 = 1 << 7;

    #[test]
    fn a_binary_id_becomes_hex_or_goes_but_is_never_cut_short() {
        let id = |bytes: &[u8]| {
            let odd = header_frame(MESSAGE_ID, &[&[bytes.len() as u8], bytes].concat());
            read(&odd).message_id().as_ref().map(|id| id.to_string())
        };
        assert_eq!(id(b"\xff\x01").as_deref(), Some("0xff01"));
        assert_eq!((id(&[0xff; 126]).map(|id| id.len()), id(&[0xff; 127])), (Some(254), None));
        assert_eq!(frame(&header_frame(MESSAGE_ID, b"\x02ok")), None);
    }

    #[test]
    fn only_the_headers_that_cannot_be_read_go() {
        let deep =
            (0..500).fold(b"V".to_vec(), |inner, _| [b"A", &with_length(&inner)[..]].concat());
        let huge = [b"S", &with_length(&[b'x'; MAX_FRAME_BYTES])[..]].concat();
        for odd in
            [b"\x01\xffV".to_vec(), [b"\x01d", &deep[..]].concat(), [b"\x01h", &huge[..]].concat()]
        {
            let table = with_length(&[b"\x01at\x01", &odd[..], b"\x01zI\0\0\0\x07"].concat());
            let repaired =
                read(&header_frame(HEADERS | MESSAGE_ID, &[&table[..], b"\x02id"].concat()));
            let names = repaired.headers().iter().flatten().map(|(name, _)| name.as_str());
            assert_eq!(Vec::from_iter(names), ["a", "z"]);
            assert_eq!(repaired.message_id().as_ref().unwrap().as_str(), "id");
        }
    }

    #[test]
    fn a_frame_that_is_cut_anywhere_causes_no_panic() {
        let whole = header_frame(HEADERS | MESSAGE_ID, b"\0\0\0\x04\x01\xfft\x01\x01\xff");
        assert!((0..whole.len()).all(|size| frame(&whole[..size]).is_none()));
    }
}
