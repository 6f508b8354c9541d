//! The text of a policy file: decoding it, and parsing it.

use std::ops::Range;

use serde::Deserialize;
use toml::Spanned;
use toml::de::{DeTable, DeValue, Deserializer};

use crate::{KeyPath, Policy, Problem, validate};

const MAX_BYTES: usize = 16 * 1024 * 1024;
const MAX_SYNTAX_PROBLEMS: usize = 50;

#[derive(Clone, Debug, PartialEq)]
pub struct Source(String);

impl Source {
    pub fn decode(bytes: &[u8]) -> Result<Self, String> {
        if bytes.len() > MAX_BYTES {
            return Err("the file is over 16 MiB".to_owned());
        }
        lapse_text::decode(bytes).map(Self).map_err(|error| error.to_string())
    }

    /// For text that has been decoded already, such as a policy from the ledger.
    pub fn new(text: &str) -> Self {
        Self(text.to_owned())
    }

    pub fn text(&self) -> &str {
        &self.0
    }

    /// The policy, or every error that can be found without a database.
    pub fn parse(&self) -> Result<Policy, Vec<Problem>> {
        match self.read()? {
            (policy, problems) if problems.is_empty() => Ok(policy),
            (_, problems) => Err(problems),
        }
    }

    /// The policy with its errors, provided that each key and value is well formed. The caller can
    /// then check it against a database too, and report all the errors at once.
    pub fn read(&self) -> Result<(Policy, Vec<Problem>), Vec<Problem>> {
        let mut document = DeTable::parse(&self.0).map_err(|error| vec![self.explain(&error)])?;
        let mut problems = Vec::new();
        let mut pruned_tables = Vec::new();
        // serde stops at its first error, so each one's key is taken out before the next try.
        while problems.len() < MAX_SYNTAX_PROBLEMS {
            let error = match Policy::deserialize(Deserializer::from(document.clone())) {
                Ok(policy) if problems.is_empty() => {
                    let problems = validate::errors(&policy);
                    return Ok((policy, problems));
                }
                Ok(_) => break,
                Err(error) => error,
            };
            let span = error.span().unwrap_or_default();
            // Taking a key out can leave its table incomplete, which is not the user's error.
            let starts_with = |start| error.message().starts_with(start);
            let is_incomplete = starts_with("missing field") || starts_with("expected");
            if !(is_incomplete && pruned_tables.contains(&span)) {
                problems.push(self.explain(&error));
            }
            let whole = document.span();
            let Some(parent) = remove_at(document.get_mut(), whole, &span) else { break };
            pruned_tables.push(parent);
        }
        Err(problems)
    }

    /// Text pasted from a web page has characters that look right, which TOML's errors don't name.
    fn explain(&self, error: &toml::de::Error) -> Problem {
        let mut problem = syntax_problem(error.message());
        problem.span = error.span();
        let at = self.0.floor_char_boundary(error.span().map_or(0, |span| span.start));
        let line = self.0.lines().nth(self.0[..at].matches('\n').count()).unwrap_or_default();
        let is_lookalike =
            |c: &char| (c.is_whitespace() && !c.is_ascii()) || "\u{200b}\u{feff}‘’“”".contains(*c);
        let lookalike = line.chars().find(is_lookalike).filter(|_| problem.fix.is_none());
        let Some(code) = lookalike.map(u32::from) else { return problem };
        problem.fix(format!("the line has U+{code:04X}: write plain spaces and straight quotes"))
    }
}

/// Removes the innermost entry that has this span, and returns the span of the table that it was in.
fn remove_at(
    table: &mut DeTable<'_>,
    own: Range<usize>,
    span: &Range<usize>,
) -> Option<Range<usize>> {
    let mut found = None;
    for (key, value) in table.iter_mut() {
        if let Some(parent) = remove_inside(value, span) {
            return Some(parent);
        } else if key.span() == *span || value.span() == *span {
            found = Some(key.clone());
        }
    }
    table.remove(&found?).map(|_| own)
}

fn remove_inside(value: &mut Spanned<DeValue<'_>>, span: &Range<usize>) -> Option<Range<usize>> {
    let own = value.span();
    match value.get_mut() {
        DeValue::Table(table) => remove_at(table, own, span),
        DeValue::Array(items) => {
            items.iter_mut().find_map(|item| remove_inside(item, span)).or_else(|| {
                let count = items.len();
                *items = items.iter().filter(|item| item.span() != *span).cloned().collect();
                (items.len() < count).then_some(own)
            })
        }
        _ => None,
    }
}

fn syntax_problem(message: &str) -> Problem {
    let problem = |message: String| Problem::error(KeyPath::default(), message);
    // serde gives the valid names only as text: "unknown field `a`, expected `b` or `c`".
    let mut names = message.split('`').skip(1).step_by(2);
    match names.next() {
        Some(name) if message.starts_with("unknown field") => {
            problem(format!("unknown key `{name}`")).suggest(name, names)
        }
        Some(name) if message.starts_with("missing field") => {
            problem(format!("the key `{name}` is missing")).fix("add it")
        }
        _ => problem(message.replace("unknown variant", "unknown value")),
    }
}
