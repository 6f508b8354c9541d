//! The values that are searched for, and how they are recognized. None of this leaves the process.

use std::collections::HashMap;

use aho_corasick::AhoCorasick;
use lapse_ledger::DbError;

use super::contacts::{self, Contact, FEWEST_DIGITS};
use super::spelling::{folded, is_ideographic, unescaped};

const FEWEST_LETTERS: usize = 4;

/// The start of a long text is as good as all of it.
const MOST_WORDS: usize = 30;

/// How a column holds its text.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Form {
    Text,
    /// Whatever is next to a value may happen to be a letter.
    Bytes,
    /// A search vector has the stems of words, in any order.
    Stems,
}

/// Has no `Debug`, since the values are personal.
pub struct Needles {
    /// Empty if only digests are known.
    texts: Vec<String>,
    matcher: AhoCorasick,
    /// The index in `texts` of each of the matcher's patterns.
    owners: Vec<usize>,
    by_contact: HashMap<Contact, Vec<usize>>,
    has_numbers: bool,
    /// The indexes in `texts`, by the first three letters of each text.
    by_stem: HashMap<String, Vec<usize>>,
}

/// The one spelling of a value. `None` if it is too short to identify anyone.
pub fn needle(value: &str) -> Option<String> {
    let text = Vec::from_iter(folded(value).split_whitespace().take(MOST_WORDS)).join(" ");
    let signs = text.chars().filter(|c| c.is_alphanumeric());
    let weight: usize = signs.clone().map(|c| if is_ideographic(c) { 2 } else { 1 }).sum();
    let is_address = text.parse::<std::net::Ipv4Addr>().is_ok();
    let is_number = signs.clone().all(|c| c.is_ascii_digit()) && !is_address;
    let least = if is_number { FEWEST_DIGITS } else { FEWEST_LETTERS };
    (weight >= least).then_some(text)
}

impl Needles {
    /// Each text comes from [`needle`], and is known by its index from now on.
    pub fn new(texts: Vec<String>) -> Result<Self, DbError> {
        let (mut patterns, mut owners) = (Vec::new(), Vec::new());
        let mut contacts = Vec::new();
        let mut by_stem = HashMap::<_, Vec<_>>::new();
        for (place, text) in texts.iter().enumerate() {
            if let Some(contact) = Contact::of(text) {
                contacts.push((contact, place));
                continue;
            }
            let mut spellings = vec![text.clone()];
            // A name may also be written as in a URL, a slug or a directory of people.
            if let [first, .., last] = Vec::from_iter(text.split(' '))[..] {
                spellings.extend(["+", "-", "_", "."].map(|joint| text.replace(' ', joint)));
                spellings.push(format!("{last}, {first}"));
            }
            owners.extend(spellings.iter().map(|_| place));
            patterns.extend(spellings);
            if let Some(word) = words(text).next().filter(|_| !text.contains('@')) {
                by_stem.entry(start(word)).or_default().push(place);
            }
        }
        let matcher = AhoCorasick::new(patterns)
            .map_err(|_| DbError::other("there are too many values to search for"))?;
        let mut needles = Self {
            texts,
            matcher,
            owners,
            by_contact: HashMap::new(),
            has_numbers: false,
            by_stem,
        };
        contacts.into_iter().for_each(|(contact, place)| needles.add(contact, place));
        Ok(needles)
    }

    /// Each contact is known by its index from now on.
    pub fn of_contacts(contacts: impl IntoIterator<Item = Contact>) -> Result<Self, DbError> {
        let mut needles = Self::new(Vec::new())?;
        contacts.into_iter().zip(0..).for_each(|(contact, place)| needles.add(contact, place));
        Ok(needles)
    }

    fn add(&mut self, contact: Contact, place: usize) {
        self.has_numbers |= contact.is_phone;
        self.by_contact.entry(contact).or_default().push(place);
    }

    pub fn is_empty(&self) -> bool {
        self.texts.is_empty() && self.by_contact.is_empty()
    }

    /// Whether it has any of the values, and so must not be shown.
    pub fn are_in(&self, text: &str) -> bool {
        !self.find(text, Form::Bytes).is_empty()
    }

    /// Whether the text is this value and no more.
    pub(crate) fn is(&self, needle: usize, text: &str) -> bool {
        let text = folded(text);
        let contacts = Contact::of(text.trim()).and_then(|contact| self.by_contact.get(&contact));
        self.texts.get(needle).is_some_and(|own| own == text.trim())
            || contacts.is_some_and(|own| own.contains(&needle))
    }

    pub(super) fn has_numbers(&self) -> bool {
        self.has_numbers
    }

    pub(super) fn has_uuids(&self) -> bool {
        self.texts.iter().any(|text| {
            text.len() == 36 && text.bytes().all(|byte| byte == b'-' || byte.is_ascii_hexdigit())
        })
    }

    /// The values that the text has, without repeats, each with whether the text surely means it.
    pub(super) fn find(&self, text: &str, form: Form) -> Vec<(usize, bool)> {
        let (mut found, mut candidates) = (Vec::new(), Vec::new());
        // What looks like an escape may be none, so both readings count.
        let plain = unescaped(text);
        for text in [text].into_iter().chain(plain.as_deref()).map(folded) {
            if !self.owners.is_empty() {
                found.extend(self.by_text(&text, form).into_iter().map(|needle| (needle, true)));
            }
            if !self.by_contact.is_empty() {
                contacts::addresses(&text, form == Form::Bytes, &mut candidates);
            }
            if self.has_numbers {
                contacts::numbers(&text, &mut candidates);
            }
        }
        for (contact, is_sure) in candidates {
            found.extend(
                self.by_contact
                    .get(&contact)
                    .into_iter()
                    .flatten()
                    .map(|needle| (*needle, is_sure)),
            );
        }
        found.sort_unstable_by_key(|(needle, is_sure)| (*needle, !is_sure));
        found.dedup_by_key(|(needle, _)| *needle);
        found
    }

    fn by_text(&self, text: &str, form: Form) -> Vec<usize> {
        let hits = self.matcher.find_overlapping_iter(text).filter(|hit| {
            form == Form::Bytes
                || stands_alone(&text[..hit.start()], &text[hit.range()], &text[hit.end()..])
        });
        let stems = if form == Form::Stems { self.by_stems(text) } else { Vec::new() };
        hits.map(|hit| self.owners[hit.pattern().as_usize()]).chain(stems).collect()
    }

    fn by_stems(&self, vector: &str) -> Vec<usize> {
        let stems = Vec::from_iter(vector.split('\'').skip(1).step_by(2));
        let is_there = |needle: &usize| {
            // One word alone is easily another's stem.
            let most_cut = if words(&self.texts[*needle]).count() > 1 { 5 } else { 2 };
            words(&self.texts[*needle])
                .all(|word| stems.iter().any(|stem| is_stem(stem, word, most_cut)))
        };
        let candidates = stems.iter().filter_map(|stem| self.by_stem.get(&start(stem)));
        candidates.flatten().copied().filter(is_there).collect()
    }
}

/// `ann lee` is not in `joann leeds`.
fn stands_alone(before: &str, own: &str, after: &str) -> bool {
    let is_word = |c: char| c.is_alphanumeric() && !is_ideographic(c);
    !(own.starts_with(is_word) && before.ends_with(is_word)
        || own.ends_with(is_word) && after.starts_with(is_word))
}

/// The text's words without initials and particles like `de`, which a search vector may leave out.
fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split(|c: char| !c.is_alphanumeric()).filter(|word| word.chars().count() >= 3)
}

fn start(word: &str) -> String {
    word.chars().take(3).collect()
}

/// A stemmer cuts a word's end off, and may change the last letter that it leaves: `emily` becomes `emili`.
fn is_stem(stem: &str, word: &str, most_cut: usize) -> bool {
    let shared = stem.chars().zip(word.chars()).take_while(|(one, other)| one == other).count();
    let is_changed = stem.chars().count() == shared + 1 && stem.ends_with(['i', 'e']);
    shared >= 3
        && (stem.chars().count() == shared || is_changed)
        && word.chars().count() - shared <= most_cut
}

#[cfg(test)]
mod tests {
    use super::*;

    #[track_caller]
    fn check(value: &str, form: Form, found: &[&str], missed: &[&str]) {
        let needles = Needles::new(vec![needle(value).unwrap()]).unwrap();
        let has = |text: &&&str| !needles.find(text, form).is_empty();
        assert_eq!(Vec::from_iter(found.iter().chain(missed).filter(has).copied()), found);
    }

    #[test]
    fn an_address_is_found_in_any_case_and_escape_but_not_inside_another() {
        let found = [
            "ANN@Example.org",
            "to: <ann@example.org>.",
            "?to=ann%40example.org&x",
            r#"{"t":"Hi\nann\u0040example.org"}"#,
            "ann&#64;example.org",
            "reset_ann@example.org",
            "exports/ann@example.org.zip",
            "mailto:ann@example.org.",
            "请联系ann@example.org谢谢",
        ];
        let missed = [
            "joann@example.org",
            "jo.ann@example.org",
            "ann@example.org.uk",
            "ann@example.organic",
        ];
        check("Ann@example.org", Form::Text, &found, &missed);
    }

    #[test]
    fn a_name_is_found_in_any_script_and_spelling_but_not_inside_a_word() {
        let found = [
            "JOSÉ  STRAUSS",
            "Jose\u{301}\nStrauß",
            r#""Jos\\u00e9 Strau\\u00df""#,
            "/people/jose-strauss",
            "Jos%C3%A9+Strau%C3%9F",
            "Strauß, José",
        ];
        let missed = ["José Straussberg", "José and Strauß", "\\", "&#", "\\u12", "%ff&é;"];
        check("José Strauß", Form::Text, &found, &missed);
        check("Οδυσσέας", Form::Text, &["ΟΔΥΣΣΕΑΣ"], &["Οδύσσεια"]);
        check("王伟", Form::Text, &["请联系王伟先生"], &["王明"]);
        check("nancyq", Form::Text, &[r"CORP\nancyq"], &["nancyq2"]);
        check("nancyq", Form::Bytes, &["Xnancyqq"], &["nancy"]);
    }

    #[test]
    fn a_name_is_found_behind_html_entities() {
        let found = ["Jos&eacute; Ruiz", "Jos&#233; Ruiz", "Jos&#xE9;&nbsp;Ruiz"];
        let missed = ["Jos&aacute; Ruiz", "Jos&nosuch; Ruiz", "&#xD800;"];
        check("José Ruiz", Form::Text, &found, &missed);
    }

    #[test]
    fn a_phone_number_is_found_however_it_is_grouped() {
        let found = ["tel:+447700900123", "(07700) 900-123", "2026-01-05 07700 900123 12 times"];
        check("+44 7700 900123", Form::Text, &found, &["+44 7700 900124", "77009001234"]);
        check("10.1.2.3", Form::Text, &["10.1.2.3/32"], &["10.1.2.34", "110.1.2.3"]);
    }

    #[test]
    fn a_digest_finds_a_contact_and_tells_when_it_may_be_part_of_another() {
        let contacts = [
            ("Ann <ann@example.org>", false),
            ("+44 7700 900123 ext. 4", true),
            ("555 0100", true),
            ("447700900124", false),
        ];
        let contacts = Vec::from_iter(
            contacts
                .into_iter()
                .flat_map(|(value, is_for_phones)| Contact::in_value(value, is_for_phones)),
        );
        assert_eq!(contacts.len(), 2);
        let needles = Needles::of_contacts(contacts).unwrap();
        let find = |text| needles.find(text, Form::Text);
        assert_eq!(
            ["?to=ANN%40example.org", "mary_ann@example.org"].map(find),
            [[(0, true)], [(0, false)]]
        );
        assert_eq!(
            ["call 07700 900123", "f3e700900123ab", "1767700900123"].map(find),
            [[(1, true)], [(1, false)], [(1, false)]]
        );
        assert_eq!(needles.find("\u{fffd}Xann@example.orgq", Form::Bytes), [(0, true)]);
        assert_eq!(
            ["@", "@.", "a@b@c.d@", "é@é.é", &"9".repeat(99)]
                .map(|text| needles.find(text, Form::Bytes)),
            [const { Vec::new() }; 5]
        );
    }

    #[test]
    fn a_name_is_found_by_its_stems() {
        let found = ["'emili':1 'man':3 'wrote':4", "'emily' 'manning'"];
        check("Emily de Manning", Form::Stems, &found, &["'emili':1 'mango':2", "'man':1"]);
    }

    #[test]
    fn what_is_too_short_is_no_needle() {
        let are_needles =
            ["Bo", "A. B.", "90210", " ", "Bo Li"].map(|value| needle(value).is_some());
        assert_eq!(are_needles, [false, false, false, false, true]);
    }
}
