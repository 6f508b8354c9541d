//! Reads `json`, which stores escapes that no operator can take: `\u0000`, and half of a surrogate pair. One such value
//! would fail every query that passes its row.

use super::text::literal;

const UNREADABLE: &str = r"\\u0000|\\ud[89ab]..(?!\\ud[c-f])|(?<!\\ud[89ab]..)\\ud[c-f]..";

/// The `json` value with U+001A, the substitute that every encoding has, in place of each such escape.
pub fn readable(json: &str) -> String {
    substituted(json, "json")
}

/// The JSON that a text spells, made [`readable`], or NULL if it spells none.
pub fn parsed(text: &str) -> String {
    format!("lapse.as_json({})", substituted(&format!("({text}::text COLLATE \"C\")"), "text"))
}

fn substituted(json: &str, type_name: &str) -> String {
    // With an escaped backslash spelt otherwise, each backslash that is left starts an escape.
    let [mark, double, single, pattern, substitute] =
        [r"\u", r"\\", r"\u005c", UNREADABLE, r"\\u001a"].map(literal);
    format!(
        "(CASE WHEN strpos({json}::text, {mark}) > 0 THEN \
         regexp_replace(replace({json}::text, {double}, {single}), {pattern}, {substitute}, 'gi')::{type_name} ELSE {json} END)"
    )
}
