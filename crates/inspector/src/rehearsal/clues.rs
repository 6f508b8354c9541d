//! Looks at one row that has a value, for something that a link could go by.

use serde_json::Value;

use super::identity::Identity;
use crate::search::Place;

/// Where a column has something that a link could go by.
pub(super) enum Clue {
    /// The value of this column of the subject's row, at this place if it is JSON.
    Of(String, Option<String>),
    /// The subject's id, at this place in JSON.
    Id(String),
}

pub(super) fn clue(
    identity: &Identity,
    place: &Place,
    dataset: &str,
    subject_id: &str,
    is_written: bool,
) -> Option<Clue> {
    let (needle, needles) = (place.hits.first()?.needle, &identity.needles);
    // A link by name would take a namesake's rows.
    let origins = identity.origins[needle].iter().filter(|origin| origin.is_contact());
    let origins = origins.filter(|origin| origin.dataset == dataset && origin.value.is_whole);
    // The shortest name wins, so that `email` comes before `unconfirmed_email`.
    let source = origins.map(|origin| origin.value.columns.concat()).min_by_key(String::len);
    if needles.is(needle, &place.example) {
        return Some(Clue::Of(source?, None));
    }
    let document = serde_json::from_str(&place.example).ok().filter(|_| place.is_json)?;
    let path = path_to(&document, &|text| needles.is(needle, text))?;
    // A key in JSON may itself be personal, and must not appear in a fix.
    let is_plain = |step: &String| {
        step.chars().all(|c| c.is_ascii_alphanumeric() || c == '_') && !needles.are_in(step)
    };
    let (_, above) = path.split_last().filter(|_| path.iter().all(is_plain))?;
    // A copy of the subject's own row has its id beside the value.
    let beside = [above, &["id".to_owned()]].concat();
    let id = document.pointer(&format!("/{}", beside.join("/")));
    let id = id.map(|id| id.as_str().map_or_else(|| id.to_string(), str::to_owned));
    match is_written && id.as_deref() == Some(subject_id) {
        true => Some(Clue::Id(beside.join("."))),
        false => Some(Clue::Of(source?, Some(path.join(".")))),
    }
}

fn path_to(value: &Value, is_it: &dyn Fn(&str) -> bool) -> Option<Vec<String>> {
    let within = |step: String, inner| Some([vec![step], path_to(inner, is_it)?].concat());
    match value {
        Value::String(text) => is_it(text).then(Vec::new),
        Value::Array(items) => {
            items.iter().enumerate().find_map(|(index, item)| within(index.to_string(), item))
        }
        Value::Object(fields) => fields.iter().find_map(|(key, inner)| within(key.clone(), inner)),
        _ => None,
    }
}
