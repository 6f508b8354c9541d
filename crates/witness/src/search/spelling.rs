//! Brings the ways of writing one value to one spelling.

use std::borrow::Cow;

use percent_encoding::percent_decode_str;
use unicode_normalization::UnicodeNormalization;

/// In lower case, without accents, and with one space for any run of them.
pub(super) fn folded(text: &str) -> String {
    let is_plain = text.is_ascii() && !text.contains("  ") && !text.bytes().any(|byte| byte < b' ');
    if is_plain {
        return text.to_ascii_lowercase();
    }
    let mut folded = String::with_capacity(text.len());
    for c in text.nfkd().flat_map(char::to_lowercase) {
        match c {
            '\u{300}'..='\u{36f}' | '\u{ad}' | '\u{200b}'..='\u{200f}' | '\u{feff}' => {}
            'ß' => folded += "ss",
            'ς' => folded.push('σ'),
            'ı' => folded.push('i'),
            '’' => folded.push('\''),
            _ if !c.is_whitespace() => folded.push(c),
            _ if !folded.ends_with(' ') => folded.push(' '),
            _ => {}
        }
    }
    folded
}

/// Without the escapes of JSON, URLs and HTML. `None` if it has none.
pub(super) fn unescaped(text: &str) -> Option<String> {
    if !text.contains(['\\', '%', '&']) {
        return None;
    }
    // JSON writes the `&` of an entity as an escape of its own, so that comes off first.
    let (mut plain, mut rest) = (String::with_capacity(text.len()), text);
    while let Some(at) = rest.find('\\') {
        let (meant, after) = backslash_escape(&rest[at..]);
        plain.extend([&rest[..at], &meant]);
        rest = after;
    }
    plain += rest;
    let plain = html_escape::decode_html_entities(&plain);
    Some(percent_decode_str(&plain).decode_utf8_lossy().into_owned()).filter(|plain| plain != text)
}

/// What the escape at the start stands for, and what follows it.
fn backslash_escape(text: &str) -> (Cow<'_, str>, &str) {
    // JSON inside JSON has its backslashes doubled.
    let (mut units, mut rest) = (Vec::new(), text);
    while let Some(after) =
        rest.strip_prefix('\\').and_then(|rest| rest.trim_start_matches('\\').strip_prefix('u'))
        && let Some(unit) = after.get(..4).and_then(|digits| u16::from_str_radix(digits, 16).ok())
    {
        units.push(unit);
        rest = &after[4..];
    }
    let after = text.trim_start_matches('\\');
    match after.strip_prefix(['n', 'r', 't']) {
        _ if !units.is_empty() => (String::from_utf16_lossy(&units).into(), rest),
        Some(after) => (" ".into(), after),
        None => ("".into(), after),
    }
}

/// Scripts from here on put no spaces between words, and say more with each character.
pub(super) fn is_ideographic(c: char) -> bool {
    c >= '\u{1100}' && !('\u{1e00}'..'\u{2e80}').contains(&c)
}
