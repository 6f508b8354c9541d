//! Keeps what is withheld out of the values that are given out: JSON, text with fields in it, and pairs of a name and a
//! value. Whatever is left as it was keeps PostgreSQL's own text, so no digit is lost.

use std::borrow::Cow;
use std::collections::{BTreeMap, HashSet};
use std::ops::Range;

use aho_corasick::AhoCorasick;
use lapse_advisor::guesses::{
    ends_in, is_secret_code, looks_confidential, looks_secret, may_name_a_hold, mentions, words,
};
use serde_json::json;
use serde_json::value::RawValue;

use super::tokens;
use crate::disclosure::{Disclosure, Reason};

const DEEPEST: usize = 64;
const LEFT_OUT: &str = "(left out)";
const SHORTEST_SECRET: usize = 6;
const LONGEST_NAME: usize = 80;

pub struct Scrubber<'a> {
    disclosure: &'a Disclosure<'a>,
    /// The names of withheld columns and datasets, each as its words run together.
    columns: HashSet<String>,
    datasets: HashSet<String>,
    /// Those names of columns, as they are written, that no sentence would have.
    telltales: AhoCorasick,
    secrets: AhoCorasick,
}

/// What was taken out of a value.
#[derive(Default)]
pub struct Scrubbed {
    pub has_secret: bool,
    pub has_copy: bool,
}

impl<'a> Scrubber<'a> {
    /// `secrets` are the values of the account's own.
    pub fn new(
        disclosure: &'a Disclosure<'a>,
        mut secrets: Vec<String>,
    ) -> Result<Self, aho_corasick::BuildError> {
        let (model, mut columns, mut datasets) = (disclosure.model, Vec::new(), HashSet::new());
        for id in model.ids() {
            let dataset = &model[id];
            if disclosure.of_dataset(id).is_some_and(|own| own.reason != Reason::History) {
                datasets
                    .extend([&dataset.name, &dataset.table.name].map(|name| words(name).concat()));
            }
            let is_withheld = |column: &&_| {
                disclosure.of_column(id, column).is_some_and(|own| own.reason != Reason::Others)
            };
            // A column like `user_id` is withheld for where it is, and not for its name.
            let is_common = |name: &str| {
                model.links.iter().any(|link| {
                    link.has_column(name) && disclosure.of_dataset(link.parent).is_none()
                })
            };
            let names = dataset.table.columns.iter().filter(is_withheld).map(|column| &column.name);
            columns.extend(names.filter(|name| !is_common(name)));
        }
        // A plain word is more likely the name of a setting, and would be cut from every sentence.
        secrets.retain(|own| {
            own.len() >= SHORTEST_SECRET
                && !own.chars().all(|c| c.is_lowercase() || " _{}[]".contains(c))
        });
        Ok(Self {
            disclosure,
            datasets,
            telltales: AhoCorasick::new(columns.iter().filter(|name| words(name).len() > 1))?,
            columns: columns.iter().map(|name| words(name).concat()).collect(),
            secrets: AhoCorasick::new(secrets)?,
        })
    }

    /// Whether a row or an object is about something withheld: a field names a withheld type, lists a withheld column, or
    /// names a withheld setting whose value is beside it. Each field has its JSON.
    pub fn is_about_withheld(&self, fields: &[(&str, &str)]) -> bool {
        const TYPES: &str = "type kind class model table tablename entity resource action event topic verb category";
        const NAMES: &str =
            "key name field attribute property setting column option changed change";
        let has_value =
            || fields.iter().any(|(name, _)| mentions(name, "value val old new was before after"));
        fields.iter().any(|(name, json)| {
            names_in(json).iter().any(|value| {
                let last = value.rsplit(['\\', ':', '.']).next().unwrap_or(value);
                let is_hidden =
                    || looks_confidential(value) || self.disclosure.tells_of_withheld(value);
                let is_a_type =
                    || [value, last].iter().any(|own| self.datasets.contains(&words(own).concat()));
                ends_in(name, TYPES) && (is_a_type() || is_hidden())
                    || ends_in(name, NAMES)
                        && (json.starts_with('[') || has_value())
                        && self.withholds(value, true)
            })
        })
    }

    /// Gives the JSON without what is withheld.
    pub fn value<'j>(&self, json: &'j str, is_trusted: bool, found: &mut Scrubbed) -> Cow<'j, str> {
        self.json(json, &mut Pass { is_trusted, found }, 0).map_or(json.into(), Cow::Owned)
    }

    /// `None` if nothing changes.
    fn json(&self, json: &str, pass: &mut Pass, depth: usize) -> Option<String> {
        let scrubbed = match json.as_bytes().first()? {
            _ if depth == DEEPEST => None,
            b'[' => serde_json::from_str(json).ok().map(|items| self.array(items, pass, depth + 1)),
            b'{' => serde_json::from_str(json)
                .ok()
                .and_then(|fields| self.object(fields, pass, depth + 1)),
            b'"' => serde_json::from_str::<String>(json)
                .ok()
                .map(|text| self.text(&text, pass, depth + 1).map(|new| json!(new).to_string())),
            _ => return None,
        };
        // What can't be read may have anything in it.
        scrubbed.unwrap_or_else(|| {
            pass.found.has_copy = true;
            Some(json!(LEFT_OUT).to_string())
        })
    }

    fn array(&self, items: Vec<&RawValue>, pass: &mut Pass, depth: usize) -> Option<String> {
        let new = Vec::from_iter(items.iter().map(|item| self.json(item.get(), pass, depth)));
        let texts = items.iter().zip(&new).map(|(old, new)| new.as_deref().unwrap_or(old.get()));
        new.iter().any(Option::is_some).then(|| format!("[{}]", Vec::from_iter(texts).join(", ")))
    }

    /// `None` if the whole object is withheld.
    fn object(
        &self,
        fields: BTreeMap<String, &RawValue>,
        pass: &mut Pass,
        depth: usize,
    ) -> Option<Option<String>> {
        let fields =
            Vec::from_iter(fields.iter().map(|(name, value)| (name.as_str(), value.get())));
        if self.is_about_withheld(&fields) {
            return None;
        }
        let (mut kept, mut has_changed) = (Vec::new(), false);
        let is_a_setting = fields.iter().any(|(name, _)| *name == "value");
        for (name, value) in fields {
            let is_withheld = self.withholds(name, value.starts_with(['"', '[', '{']))
                && !(is_a_setting && name == "key");
            if is_withheld || !self.secrets_in(name, pass).is_empty() {
                (has_changed, pass.found.has_copy) = (true, true);
                continue;
            }
            let new = self.json(value, pass, depth);
            has_changed |= new.is_some();
            kept.push(format!("{}: {}", json!(name), new.as_deref().unwrap_or(value)));
        }
        Some(has_changed.then(|| format!("{{{}}}", kept.join(", "))))
    }

    fn text(&self, text: &str, pass: &mut Pass, depth: usize) -> Option<String> {
        let inner = text.trim();
        if inner.starts_with(['{', '[', '"']) && serde_json::from_str::<&RawValue>(inner).is_ok() {
            return self.json(inner, pass, depth);
        }
        let mut cuts = self.fields_in(text);
        // Where such a name is no field's own, its value could be anywhere.
        if self
            .telltales
            .find_iter(text)
            .any(|own| !cuts.iter().any(|cut| cut.contains(&own.start())))
        {
            cuts.push(0..text.len());
        }
        pass.found.has_copy |= !cuts.is_empty();
        let secrets = self.secrets_in(text, pass);
        pass.found.has_secret |= !secrets.is_empty();
        cuts.extend(secrets);
        cuts.sort_by_key(|cut| cut.start);
        let (mut new, mut end) = (String::new(), None);
        for cut in cuts {
            if end.is_none_or(|end| cut.start > end) {
                new.extend([&text[end.unwrap_or(0)..cut.start], LEFT_OUT]);
            }
            end = end.max(Some(cut.end));
        }
        Some(new + &text[end?..])
    }

    fn secrets_in(&self, text: &str, pass: &Pass) -> Vec<Range<usize>> {
        if pass.is_trusted {
            return Vec::new();
        }
        let known = self.secrets.find_overlapping_iter(text).map(|own| own.range());
        known.chain(tokens::secrets_in(text)).collect()
    }

    /// The withheld fields in YAML, a query string, XML or a program's dump. Each runs from its name to the end of its
    /// line, and over the lines that continue it.
    fn fields_in(&self, text: &str) -> Vec<Range<usize>> {
        let is_in_name = |c: char| c.is_ascii_alphanumeric() || "_-".contains(c);
        let indent = |line: &str| line.len() - line.trim_start_matches([' ', '\t']).len();
        let mut cuts: Vec<Range<usize>> = Vec::new();
        for (at, mark) in text.match_indices([':', '=', '>', ';']) {
            let before = text[..at].trim_end_matches([' ', '"', '\'', '\\', ']']);
            let start = before.trim_end_matches(is_in_name).len();
            let is_a_field = mark != ";" || text[..at].ends_with('"');
            if cuts.last().is_some_and(|cut| cut.contains(&at))
                || !is_a_field
                || !self.withholds(&before[start..], true)
            {
                continue;
            }
            let own = indent(&text[text[..start].rfind('\n').map_or(0, |at| at + 1)..]);
            let continues = |line: &&str| {
                line.trim().is_empty()
                    || indent(line) > own
                    || line[indent(line)..].starts_with("- ")
            };
            let mut lines = text[at..].split('\n');
            let first = lines.next().map_or(0, str::len);
            cuts.push(
                start
                    ..at + first
                        + lines.take_while(continues).map(|line| line.len() + 1).sum::<usize>(),
            );
        }
        cuts
    }

    /// Whether a field of this name is withheld.
    fn withholds(&self, name: &str, has_text: bool) -> bool {
        (1..=LONGEST_NAME).contains(&name.len())
            && (if has_text { looks_secret(name) } else { is_secret_code(name) }
                || self.columns.contains(&words(name).concat())
                || may_name_a_hold(name)
                || looks_confidential(name)
                || self.disclosure.tells_of_withheld(name))
    }
}

struct Pass<'f> {
    is_trusted: bool,
    found: &'f mut Scrubbed,
}

/// The text, or those in the array, that could be a name in a program.
fn names_in(json: &str) -> Vec<String> {
    let mut names = match json.len() <= LONGEST_NAME || json.starts_with('[') {
        true => serde_json::from_str(json)
            .map(|one| vec![one])
            .or(serde_json::from_str(json))
            .unwrap_or_default(),
        false => Vec::new(),
    };
    names.retain(|name: &String| name.len() <= LONGEST_NAME && !name.contains(' '));
    names
}
