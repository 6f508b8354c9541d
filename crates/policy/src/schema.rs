//! The JSON Schema of the policy file, for editors. It knows shapes; `lapse check` knows more.

use std::borrow::Cow;

use schemars::generate::SchemaSettings;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde_json::Value;

use crate::{Columns, Lifetime, Period, Policy, Retention, Rewrite, Schedule};

pub fn schema() -> Value {
    // Draft 7 is the one that TOML editors understand.
    SchemaSettings::draft07().into_generator().into_root_schema_for::<Policy>().to_value()
}

macro_rules! written_as {
    ($($name:ident => $schema:tt)*) => {
        $(impl JsonSchema for $name {
            fn schema_name() -> Cow<'static, str> {
                stringify!($name).into()
            }

            fn json_schema(_: &mut SchemaGenerator) -> Schema {
                json_schema!($schema)
            }
        })*
    };
}

written_as! {
    Period => { "type": "string", "examples": ["30 days", "12 months", "7 years"] }
    Lifetime => { "type": "string", "examples": ["12 months", "never"] }
    Schedule => { "type": "string", "examples": ["hourly", "daily", "monthly", "quarterly", "0 3 * * 1"] }
    Columns => { "type": ["string", "array"], "items": { "type": "string" } }
    Retention => {
        "type": ["string", "object"],
        "examples": ["90 days", "never"],
        "properties": { "setting": { "type": "string" } },
        "required": ["setting"],
        "additionalProperties": false,
    }
    Rewrite => {
        "type": ["string", "object"],
        "examples": ["null"],
        "pattern": "^[Nn][Uu][Ll][Ll]$",
        "properties": {
            "value": { "type": ["string", "number", "boolean"] },
            "template": { "type": "string", "pattern": "\\{random\\}" },
            "paths": { "type": "object", "additionalProperties": { "$ref": "#/definitions/Rewrite" } },
        },
        "minProperties": 1,
        "maxProperties": 1,
        "additionalProperties": false,
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_committed_schema_matches_the_types() {
        let file = concat!(env!("CARGO_MANIFEST_DIR"), "/../../schemas/policy.json");
        let generated = format!("{:#}\n", super::schema());
        if std::env::var_os("LAPSE_WRITE_SCHEMAS").is_some() {
            std::fs::write(file, &generated).unwrap();
        }
        assert!(
            std::fs::read_to_string(file).unwrap() == generated,
            "it has drifted: run `make schemas`"
        );
    }
}
