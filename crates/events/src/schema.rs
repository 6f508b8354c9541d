//! Generates the files in `schemas/events`, and checks that they are up to date.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use schemars::{JsonSchema, schema_for};
use serde_json::{Value, json};

use crate::worker::takes_time_of_receipt;
use crate::{Incoming, Outgoing};

/// The JSON Schema of an event in structured mode.
pub(crate) fn of<Data: JsonSchema>(event_type: &str) -> Value {
    let mut data = schema_for!(Data);
    let mut required = vec!["specversion", "id", "source", "type", "data"];
    if !takes_time_of_receipt(event_type) {
        required.push("time");
    }
    data.remove("title");
    json!({
        "$schema": data.remove("$schema"),
        "$defs": data.remove("$defs").unwrap_or(json!({})),
        "title": event_type,
        "description": data.remove("description"),
        "type": "object",
        "required": required,
        "properties": {
            "specversion": { "const": "1.0" },
            "id": { "type": ["string", "integer"], "minLength": 1 },
            "source": { "type": "string", "minLength": 1 },
            "type": { "const": event_type },
            "time": { "type": "string", "format": "date-time" },
            "data": data,
        },
    })
}

#[test]
fn the_committed_schemas_match_the_types() {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../schemas/events");
    let generated: BTreeMap<_, _> = [Incoming::schemas(), Outgoing::schemas()]
        .concat()
        .into_iter()
        .map(|(event_type, schema)| (format!("{event_type}.json"), format!("{schema:#}\n")))
        .collect();
    if std::env::var_os("LAPSE_WRITE_SCHEMAS").is_some() {
        fs::create_dir_all(&folder).unwrap();
        generated.iter().for_each(|(name, text)| fs::write(folder.join(name), text).unwrap());
    }
    let committed: BTreeMap<_, _> = fs::read_dir(&folder)
        .unwrap()
        .map(|entry| entry.unwrap())
        .map(|e| (e.file_name().into_string().unwrap(), fs::read_to_string(e.path()).unwrap()))
        .collect();
    assert!(committed == generated, "schemas/events has drifted: run `make schemas`");
}
