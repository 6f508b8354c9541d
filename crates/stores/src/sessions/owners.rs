//! Reads whose a session is.

use std::collections::HashMap;

use serde_json::value::RawValue;

#[derive(Debug, PartialEq)]
pub(super) enum Field {
    Id(String),
    /// The session is nobody's, as before a sign-in.
    Absent,
    /// It may be anybody's.
    Unreadable,
}

impl Field {
    pub(super) fn of_text(value: Vec<u8>) -> Self {
        String::from_utf8(value).map_or(Self::Unreadable, Self::Id)
    }

    /// Parses only what lies on the dotted path, so that half an emoji elsewhere does no harm.
    pub(super) fn of_json(json: &[u8], path: &str) -> Self {
        let Ok(mut value) = serde_json::from_slice::<&RawValue>(json) else {
            return Self::Unreadable;
        };
        for name in path.split('.') {
            let fields = serde_json::from_str::<Option<HashMap<String, &RawValue>>>(value.get());
            match fields.map(|fields| fields?.remove(name)) {
                Ok(Some(inner)) => value = inner,
                Ok(None) => return Self::Absent,
                Err(_) => return Self::Unreadable,
            }
        }
        match serde_json::from_str::<Option<String>>(value.get()) {
            Ok(text) => text.map_or(Self::Absent, Self::Id),
            Err(_) if value.get().parse::<i128>().is_ok() => Self::Id(value.get().to_owned()),
            Err(_) => Self::Unreadable,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_value_that_is_understood_is_absent() {
        let read = |json: &str| Field::of_json(json.as_bytes(), "user.id");
        for json in [r#"{"name": "Al\ud83d", "user": {"id": 7}}"#, r#" {"user": {"id": "7"}} "#] {
            assert_eq!(read(json), Field::Id("7".to_owned()), "{json}");
        }
        for json in ["{}", r#"{"user": null}"#, r#"{"user": {"id": null}}"#] {
            assert_eq!(read(json), Field::Absent, "{json}");
        }
        for json in [
            "",
            "user|i:7;",
            "[7]",
            r#"{"user": 7}"#,
            r#"{"user": {"id": [7]}}"#,
            r#"{"user": {"id": 7.0}}"#,
            r#"{"user": {"id": 7"#,
        ] {
            assert_eq!(read(json), Field::Unreadable, "{json}");
        }
    }
}
