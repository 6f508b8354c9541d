//! Recognizes secrets by their shape: password hashes, private keys, and random tokens.

use std::ops::Range;
use std::sync::LazyLock;

use regex_lite::Regex;

const SHORTEST_TOKEN: usize = 16;

/// Each form has one of these, which is far quicker to look for.
const MARKS: [&str; 4] = ["$", "://", "-----BEGIN", "eyJ"];

static FORMS: LazyLock<Regex> = LazyLock::new(|| {
    let forms = [
        r"\$(?:2[abxy]?|argon2\w*|scrypt|pbkdf2[\w-]*|apr1|[156yPHS])\$\S{8,}",
        r"\b(?:pbkdf2|scrypt|argon2|bcrypt|sha1|md5)[\w:]*\$\S{8,}",
        r"otpauth://\S+|\b\w+://[^\s/:@]*:[^\s/@]+@\S*",
        r"(?s:-----BEGIN [A-Z ]*PRIVATE KEY.*)",
        r"eyJ[\w-]+\.[\w-]+\.[\w-]*",
    ];
    Regex::new(&forms.join("|")).expect("the pattern is a constant")
});

/// The parts of the text that look like secrets. They may overlap.
pub(super) fn secrets_in(text: &str) -> Vec<Range<usize>> {
    let mut found = Vec::new();
    if MARKS.iter().any(|mark| text.contains(mark)) {
        found.extend(FORMS.find_iter(text).map(|own| own.range()));
    }
    let mut start = 0;
    for run in text.as_bytes().split(
        |byte| !matches!(byte, b'0'..=b'9' | b'a'..=b'z' | b'A'..=b'Z' | b'+' | b'/' | b'_' | b'-'),
    ) {
        let range = start..start + run.len();
        start = range.end + 1;
        if run.len() >= SHORTEST_TOKEN && is_token(&text[range.clone()]) {
            found.push(range);
        }
    }
    found
}

/// Whether at least half of a column's values are little else than a secret. The rest may then be older or weaker ones.
pub fn are_mostly_secrets(values: &[String]) -> bool {
    let is_secret =
        |text: &&String| secrets_in(text).iter().any(|part| part.len() * 3 >= text.len() * 2);
    !values.is_empty() && values.iter().filter(is_secret).count() * 2 >= values.len()
}

fn is_token(run: &str) -> bool {
    const PREFIXES: [&str; 12] = [
        "sk_live_",
        "sk_test_",
        "rk_live_",
        "whsec_",
        "sk-",
        "ghp_",
        "gho_",
        "github_pat_",
        "glpat-",
        "xoxb-",
        "xoxp-",
        "AKIA",
    ];
    let is_a_uuid = |part: &str| part.split('-').map(str::len).eq([8, 4, 4, 4, 12]);

    PREFIXES.iter().any(|prefix| run.starts_with(prefix))
        || run
            .split(['/', '_', '-', '+'])
            .any(|part| is_digest(part.as_bytes()) || is_random(part.as_bytes()))
        || !run.split(['/', '_']).any(is_a_uuid) && is_random(run.as_bytes())
}

/// Hexadecimal, as in a hash or in bytes from PostgreSQL, or the base 32 of an authenticator's seed.
fn is_digest(part: &[u8]) -> bool {
    let hex = part.strip_prefix(b"x").unwrap_or(part);
    let is_hex = hex.len() >= 32 && hex.iter().all(u8::is_ascii_hexdigit);
    let is_base32 =
        part.len() >= SHORTEST_TOKEN && part.iter().all(|c| matches!(c, b'A'..=b'Z' | b'2'..=b'7'));
    (is_hex || is_base32)
        && part.iter().any(u8::is_ascii_digit)
        && part.iter().any(u8::is_ascii_alphabetic)
}

/// Random text changes between digits, capitals and small letters far more often than names and numbers do.
fn is_random(run: &[u8]) -> bool {
    let class = |byte: u8| match byte {
        b'0'..=b'9' => 1,
        b'A'..=b'Z' => 2,
        b'a'..=b'z' => 3,
        _ => 0,
    };
    // A token shows itself at its start, and a long text needn't be read to its end.
    let run = &run[..run.len().min(64)];
    let changes = run
        .windows(2)
        .filter(|two| class(two[0]) * class(two[1]) > 0 && class(two[0]) != class(two[1]));
    let percent = if run.iter().any(u8::is_ascii_digit) { 28 } else { 48 };
    run.len() >= 20 && changes.count() * 100 >= run.len() * percent
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hashes_keys_and_tokens_are_found_and_ordinary_values_are_not() {
        for text in [
            "$2b$12$abcdefghijklmnopqrstuv",
            "pbkdf2_sha256$600000$salt$hash=",
            "5f4dcc3b5aa765d61d8327deb882cf99",
            "JBSWY3DPEHPK3PXP",
            "open https://example.org/reset/Zk3_u9Xq-Lw7RtB2mN4y now",
            "eyJhbGciOiJub25lIn0.e30.",
            "postgres://app:hunter2@db/app",
            "-----BEGIN RSA PRIVATE KEY-----\nabc",
            "sk_live_aaaaaaaaaaaa",
        ] {
            assert!(!secrets_in(text).is_empty(), "{text}");
        }
        for text in [
            "0b7e1c52-9a3f-4d61-8e2a-5c7d9f1b3a4e",
            "files/0b7e1c52-9a3f-4d61-8e2a-5c7d9f1b3a4e/cv.pdf",
            "DE89370400440532013000",
            "https://example.org/blog/2024/01/how-we-spent-$5-on-it",
            "Mozilla/5.0 AppleWebKit/537.36 (KHTML, like Gecko)",
            "AbstractSingletonProxyFactoryBean",
            "Donaudampfschifffahrtsgesellschaft, größer",
            "12345678901234567890123456789012345",
        ] {
            assert!(secrets_in(text).is_empty(), "{text}");
        }
    }
}
