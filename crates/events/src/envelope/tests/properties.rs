use proptest::prelude::*;

use super::*;
use crate::{MAX_BODY_BYTES, Worker};

const FIELDS: &str = "id|source|type|time|data|specversion|actor|role|scope|dataset|ids|account_id|workspace_id|hold_id|job";

fn any_json() -> impl Strategy<Value = Value> {
    let scalar = prop_oneof![
        any::<Option<i64>>().prop_map(|number| json!(number)),
        any::<f64>().prop_map(|number| json!(number)),
        "(?s).{0,20}|[-+]?[0-9]{4,6}-12-31T23:59:60[-+]23:59".prop_map(Value::from),
    ];
    scalar.prop_recursive(4, 30, 5, |inner| {
        prop_oneof![
            prop::collection::vec(inner.clone(), 0..5).prop_map(Value::from),
            prop::collection::btree_map(FIELDS, inner, 0..5).prop_map(|fields| json!(fields)),
        ]
    })
}

/// Any message yields an event, or a reason that is short and safe to log.
fn reads_or_explains(message: &Message) {
    message.identity();
    message.stated_type();
    Mentions::of(&message.routing_key, &message.body);
    message.trace_field("traceparent");
    if let Err(reason) = Event::read(message).and_then(|event| event.time(now())) {
        let reason = reason.to_string();
        assert!(
            (1..1000).contains(&reason.len()) && !reason.contains(char::is_control),
            "{reason:?}"
        );
    }
}

proptest! {
    #[test]
    fn any_bytes_and_properties_are_read_or_explained(
        body in prop_oneof![any::<Vec<u8>>(), Just(data().to_string().into_bytes())],
        headers in prop::collection::btree_map("ce-(id|source|type|time|specversion)", "(?s).{0,20}", 0..5),
        (message_id, timestamp) in any::<(Option<String>, Option<u64>)>(),
    ) {
        reads_or_explains(&Message { body, headers, message_id, timestamp, ..message("") });
    }

    #[test]
    fn any_value_in_any_field_of_any_type_is_read_or_explained(
        key in prop::sample::select(Worker::ALL.map(Worker::event_types).concat()),
        (name, is_in_data, value) in (FIELDS, any::<bool>(), any_json()),
    ) {
        let mut event = structured();
        event["type"] = key.into();
        (if is_in_data { &mut event["data"] } else { &mut event })[name] = value;
        reads_or_explains(&Message { routing_key: key.into(), ..message(event) });
    }

    #[test]
    fn a_body_past_a_limit_is_refused_before_it_is_parsed(excess in 1..100_000_usize) {
        assert!(reason(&message("[".repeat(MAX_BODY_BYTES + excess))).contains("over the limit"));
        assert!(reason(&message("[".repeat(64 + excess))).contains("nested deeper"));
    }
}
