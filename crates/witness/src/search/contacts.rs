//! Mail addresses and phone numbers. They have a shape, so a text can be cut into its candidates, and a digest is enough
//! to know one again.

use sha2::{Digest, Sha256};

use super::spelling::{folded, is_ideographic};

pub(super) const FEWEST_DIGITS: usize = 7;

/// A phone number ends the same with or without its country's code.
const PHONE_ENDING: usize = 9;
const MOST_PHONE_DIGITS: usize = 17;

/// A longer run of digits with nothing between them is more likely a time or an id.
const MOST_BARE_DIGITS: usize = 12;

/// The limits of RFC 5321.
const MOST_LOCAL_BYTES: usize = 64;
const MOST_DOMAIN_BYTES: usize = 255;

/// Labels that make a domain longer, where any other is taken for a file's extension.
const DOMAIN_ENDINGS: [&str; 5] = ["com", "net", "org", "edu", "gov"];
const SHORT_EXTENSIONS: [&str; 5] = ["gz", "xz", "7z", "md", "js"];

/// One address or number, by the digest of its one spelling.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Contact {
    pub digest: [u8; 16],
    pub is_phone: bool,
}

/// A contact in a text, with whether the text can't well mean anything else.
pub(super) type Candidate = (Contact, bool);

impl Contact {
    fn new(spelling: &str, is_phone: bool) -> Self {
        let whole = Sha256::new_with_prefix("lapse contact ").chain_update(spelling).finalize();
        Self { digest: std::array::from_fn(|place| whole[place]), is_phone }
    }

    /// If the folded text is one address or one phone number, and no more.
    pub(super) fn of(text: &str) -> Option<Self> {
        if let Some((local, domain)) = text.split_once('@') {
            let is_whole = local_part(local) == local && domain_part(domain) == domain;
            let has_edges = local.starts_with(is_word) && domain.ends_with(is_word);
            return (is_whole && has_edges && domain.contains('.')).then(|| Self::new(text, false));
        }
        let digits = phone_digits(text)?;
        (digits.len() >= FEWEST_DIGITS).then(|| Self::new(ending(&digits), true))
    }

    /// Those in a column's value that surely identify somebody. Only a column for phone numbers has one of those.
    pub fn in_value(value: &str, is_for_phones: bool) -> Vec<Self> {
        let text = folded(value);
        let words = text.split(|c: char| " <>,;()\"".contains(c));
        let addresses = words.filter(|word| word.contains('@')).filter_map(Self::of);
        let is_long =
            |number: &&str| phone_digits(number).is_some_and(|own| own.len() >= PHONE_ENDING);
        // What follows a letter is an extension or a remark.
        let numbers = text.split(|c: char| c.is_alphabetic() || ",;:".contains(c)).filter(is_long);
        addresses.chain(numbers.filter(|_| is_for_phones).filter_map(Self::of)).collect()
    }
}

fn is_word(c: char) -> bool {
    c.is_alphanumeric() && !is_ideographic(c)
}

fn phone_digits(text: &str) -> Option<String> {
    let is_phone = text.chars().all(|c| c.is_ascii_digit() || c == '+' || is_in_number(c))
        && text.parse::<std::net::Ipv4Addr>().is_err();
    let digits = is_phone.then(|| String::from_iter(text.chars().filter(char::is_ascii_digit)));
    digits.filter(|digits| digits.len() <= MOST_PHONE_DIGITS)
}

fn is_in_number(c: char) -> bool {
    " -.()/".contains(c)
}

fn ending(digits: &str) -> &str {
    &digits[digits.len().saturating_sub(PHONE_ENDING)..]
}

/// The end of the text that could come before an `@`.
fn local_part(before: &str) -> &str {
    let start = before.ceil_char_boundary(before.len().saturating_sub(MOST_LOCAL_BYTES));
    before[start..].rsplit(|c| !is_word(c) && !"._-+'&=%#".contains(c)).next().unwrap_or_default()
}

fn domain_part(after: &str) -> &str {
    let end = after.floor_char_boundary(MOST_DOMAIN_BYTES);
    after[..end].split(|c| !is_word(c) && !".-".contains(c)).next().unwrap_or_default()
}

/// Each way to read an address around each `@`. With `is_binary`, a letter beside it may be none of its own.
///
/// `ann@example.org` is not in `joann@example.org`, nor in `jo.ann@example.org.uk`. It may be in `reset_ann@example.org`.
pub(super) fn addresses(text: &str, is_binary: bool, found: &mut Vec<Candidate>) {
    for (at, _) in text.match_indices('@') {
        let (local, domain) = (local_part(&text[..at]), domain_part(&text[at + 1..]));
        let starts = local.char_indices().filter(|(_, c)| is_word(*c)).filter_map(|(place, _)| {
            let mut before = local[..place].chars().rev();
            let is_sure = match (before.next(), before.next().is_some_and(is_word)) {
                (Some(c), _) if is_word(c) => is_binary.then_some(false)?,
                (Some('.'), true) => is_binary.then_some(false)?,
                (Some('_' | '-' | '+' | '\''), true) => false,
                _ => true,
            };
            // In binary data, one such letter is mostly the text's length.
            Some((at - local.len() + place, is_sure || is_binary && place == 1))
        });
        let ends = domain
            .char_indices()
            .filter(|(_, c)| is_word(*c))
            .map(|(place, c)| place + c.len_utf8());
        let ends = Vec::from_iter(ends.filter(|end| {
            domain[..*end].contains('.') && (is_binary || !goes_on(&domain[*end..]))
        }));
        for (start, is_sure) in starts {
            found.extend(
                ends.iter().map(|end| (Contact::new(&text[start..=at + end], false), is_sure)),
            );
        }
    }
}

/// Whether what follows a domain's label is more of the domain.
fn goes_on(rest: &str) -> bool {
    let Some(more) = rest.strip_prefix('.') else { return rest.starts_with(is_word) };
    let label = more.split(['.', '-']).next().unwrap_or_default();
    DOMAIN_ENDINGS.contains(&label) || label.len() == 2 && !SHORT_EXTENSIONS.contains(&label)
}

/// Each phone number that could end where a group of digits does. A date or a count may stand right beside it.
pub(super) fn numbers(text: &str, found: &mut Vec<Candidate>) {
    let (mut groups, mut rest) = (Vec::<(&str, bool)>::new(), text);
    while let Some(start) = rest.find(|c: char| c.is_ascii_digit()) {
        let (gap, own) = rest.split_at(start);
        let (group, after) =
            own.split_at(own.find(|c: char| !c.is_ascii_digit()).unwrap_or(own.len()));
        if !gap.chars().all(is_in_number) {
            groups.clear();
        }
        let is_bare = group.len() > MOST_BARE_DIGITS && !gap.ends_with('+');
        groups.push((group, !(is_bare || gap.ends_with(is_word) || after.starts_with(is_word))));
        let (mut digits, mut is_sure) = (String::new(), true);
        for (group, stands_alone) in groups.iter().rev() {
            digits.insert_str(0, group);
            is_sure &= stands_alone;
            if (FEWEST_DIGITS..=MOST_PHONE_DIGITS).contains(&digits.len()) {
                found.push((Contact::new(ending(&digits), true), is_sure));
            }
            if digits.len() >= PHONE_ENDING {
                break;
            }
        }
        rest = after;
    }
}
