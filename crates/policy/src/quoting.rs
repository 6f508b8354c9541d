//! Writes names and values as TOML, for drafts and fixes.

/// A TOML string. JSON's escapes are valid in TOML. What a terminal would act on is escaped too.
pub fn quoted(text: &str) -> String {
    printable_json(&serde_json::json!(text).to_string())
}

/// Escapes JSON for a terminal, and keeps its value. serde_json escapes only the first 32 characters.
pub fn printable_json(json: &str) -> String {
    let mut printable = String::with_capacity(json.len());
    for c in json.chars() {
        match c != '\n' && is_unsafe(c) {
            true => printable += &format!("\\u{:04x}", u32::from(c)),
            false => printable.push(c),
        }
    }
    printable
}

pub fn key(name: &str) -> String {
    let is_bare = !name.is_empty() && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
    if is_bare { name.to_owned() } else { quoted(name) }
}

/// A TOML string for one name, or else an array.
pub fn columns(names: &[impl AsRef<str>]) -> String {
    match &Vec::from_iter(names.iter().map(|name| quoted(name.as_ref())))[..] {
        [name] => name.clone(),
        names => format!("[{}]", names.join(", ")),
    }
}

/// Escapes control characters, for text from outside that goes to a terminal.
pub fn printable(text: &str) -> String {
    let escape = |c: char| if is_unsafe(c) { c.escape_default().to_string() } else { c.into() };
    text.chars().map(escape).collect()
}

/// Control characters, line separators, and the marks that change the direction of the text around them.
fn is_unsafe(c: char) -> bool {
    c.is_control()
        || matches!(c, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}
