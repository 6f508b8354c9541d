use serde_json::json;

use super::*;
use crate::{Mentions, Scope};

mod properties;

const TYPE: &str = "account.deletion_requested";

fn now() -> DateTime<Utc> {
    "2026-12-20T09:00:00Z".parse().unwrap()
}

fn data() -> Value {
    json!({ "account_id": "42", "actor": { "id": "42", "role": "user" } })
}

fn structured() -> Value {
    json!({ "specversion": "1.0", "id": "e1", "source": "identity", "type": TYPE,
            "time": "2026-12-20T09:00:00Z", "data": data() })
}

fn message(body: impl ToString) -> Message {
    Message { routing_key: TYPE.into(), body: body.to_string().into(), ..Message::default() }
}

fn with(pointer: &str, value: Value) -> Message {
    let mut event = structured();
    *event.pointer_mut(pointer).unwrap() = value;
    message(event)
}

fn hold(scope: Value) -> Message {
    let mut event = structured();
    event["type"] = "hold.applied".into();
    event["data"] =
        json!({ "hold_id": "h", "scope": scope, "reason": "r", "actor": data()["actor"] });
    Message { routing_key: "hold.applied".into(), ..message(event) }
}

fn reason(message: &Message) -> String {
    Event::read(message).and_then(|event| event.time(now())).unwrap_err().to_string()
}

#[test]
fn every_mode_reads_as_the_same_event() {
    let expected = Event::read(&message(structured())).unwrap();
    for prefix in HEADER_PREFIXES {
        let attributes = ["specversion", "id", "source", "type", "time"];
        let header =
            |name| (format!("{prefix}{name}"), structured()[name].as_str().unwrap().into());
        let binary = Message { headers: attributes.map(header).into(), ..message(data()) };
        assert_eq!(Event::read(&binary).unwrap(), expected, "{prefix}");
    }
    let bare = Message {
        message_id: Some("e1".into()),
        app_id: Some("identity".into()),
        timestamp: Some(now().timestamp() as u64),
        ..message(data())
    };
    assert_eq!(Event::read(&bare).unwrap(), expected);
    let in_milliseconds = Message { timestamp: Some(now().timestamp_millis() as u64), ..bare };
    assert_eq!(Event::read(&in_milliseconds).unwrap(), expected);
}

#[test]
fn other_spellings_read_as_the_same_event() {
    let expected = Event::read(&message(structured())).unwrap();
    let mut extra = structured();
    extra["tenant"] = "x".into();
    extra["data"]["note"] = json!([1]);
    for spelling in [
        with("/data/account_id", json!(42)),
        with("/time", json!("2026-12-20T14:30:00+05:30")),
        message(format!("\u{feff}{}\r\n", structured())),
        message(extra),
        with("/time", json!(now().timestamp())),
        with("/data/actor/role", json!("USER")),
    ] {
        assert_eq!(Event::read(&spelling).unwrap(), expected);
    }
}

#[test]
fn an_integer_id_past_2_to_the_53_keeps_every_digit() {
    let event = Event::read(&with("/data/account_id", json!(9007199254740993_u64))).unwrap();
    assert_eq!(event.data.subject().id(), "9007199254740993");
}

#[test]
fn an_unreadable_event_is_told_its_cause() {
    let repeated =
        structured().to_string().replace("\"account_id\"", "\"account_id\":7,\"account_id\"");
    let in_no_unit =
        Message { message_id: Some("e1".into()), timestamp: Some(u64::MAX), ..message(data()) };
    for (message, cause) in [
        (message("{"), "not JSON"),
        (message(""), "not JSON"),
        (message("[]"), "not a JSON object"),
        (message("{\0}\0"), "UTF-16"),
        (message(repeated), "`account_id` appears twice"),
        (message(data()), "missing field `id`"),
        (in_no_unit, "in the future"),
        (with("/data", json!({ "account_id": 1 })), "missing field `actor`"),
        (with("/data", json!(["42", data()["actor"]])), "`data` is not a JSON object"),
        (with("/data/account_id", json!(4.2)), "`data.account_id`: wrong type"),
        (with("/data/account_id", json!("")), "can't be empty"),
        (with("/data/account_id", json!("a\0")), "NUL"),
        (with("/data/account_id", json!("a".repeat(1025))), "longer than 1024"),
        (with("/data/actor/role", json!("root")), "`data.actor.role`: unknown value"),
        (with("/type", json!("hold.released")), "differs from the routing key"),
        (with("/specversion", json!("0.3")), "`specversion`"),
        (with("/source", json!(null)), "missing field `source`"),
        (with("/time", json!(null)), "missing field `time`"),
        (with("/time", json!("2026-12-20 09:00")), "RFC 3339"),
        (with("/time", json!("2026-12-20T09:10:01Z")), "in the future"),
        (hold(json!({ "account_id": 1, "datset": "x" })), "`data.scope.datset`: unknown field"),
        (hold(json!({ "account_id": 1, "workspace_id": 1 })), "exactly one"),
        (hold(json!({ "dataset": "x" })), "exactly one"),
        (hold(json!({ "dataset": "x", "ids": [] })), "`ids` is empty"),
        (hold(json!({ "ids": [1] })), "needs a `dataset`"),
    ] {
        let reason = reason(&message);
        assert!(reason.contains(cause), "expected {cause:?} in {reason:?}");
    }
}

#[test]
fn the_size_and_depth_limits_are_exact() {
    let padded = |size: usize| {
        let body = structured().to_string();
        message(format!("{body}{}", " ".repeat(size - body.len())))
    };
    assert!(Event::read(&padded(json::MAX_BODY_BYTES)).is_ok());
    assert!(reason(&padded(json::MAX_BODY_BYTES + 1)).contains("1 MiB"));

    let nested = |depth: usize| {
        let arrays = format!("{}{}", "[".repeat(depth - 1), "]".repeat(depth - 1));
        message(structured().to_string().replacen('{', &format!("{{\"x\":{arrays},"), 1))
    };
    assert!(Event::read(&nested(64)).is_ok());
    assert!(reason(&nested(65)).contains("deeper than 64"));
    assert!(reason(&nested(100_000)).contains("deeper than 64"));
}

#[test]
fn a_reason_never_quotes_a_value() {
    let secret = json!("someone@example.com, expected nothing");
    for pointer in ["/data/actor", "/data/actor/role", "/time", "/data"] {
        let reason = reason(&with(pointer, secret.clone()));
        assert!(!reason.contains("example.com"), "{reason}");
    }
}

#[test]
fn a_hold_without_a_usable_time_takes_the_time_of_receipt() {
    let event = Event::read(&hold(json!({ "account_id": 1 }))).unwrap();
    let receipt = now() - TimeDelta::days(1);
    assert_eq!(event.time(receipt), Ok(receipt));
    assert_eq!(Event { time: None, ..event }.time(receipt), Ok(receipt));
}

#[test]
fn a_scope_is_found_only_when_all_of_it_reads() {
    let mut message = hold(json!({ "account_id": 1 }));
    message.body = String::from_utf8(message.body).unwrap().replace("reason", "why").into();
    let scopes = |message: &Message| Mentions::of(&message.routing_key, &message.body).scopes;
    assert_eq!(message.identity().unwrap().id.as_str(), "e1");
    assert_eq!(Vec::from_iter(scopes(&message).iter().map(Scope::ids)), [[Id::new("1").unwrap()]]);
    assert_eq!(scopes(&hold(json!({ "account_id": 1, "also": 2 }))), []);
}
