//! Formats problems for a person: the most severe first, and each cause once.

use std::fmt::Write;

use toml::de::{DeTable, DeValue};

use crate::{Concern, KeyPath, Problem, Source, printable};

impl Source {
    /// One `file:line:column: severity: message` entry for each cause. Errors come first and advice on speed
    /// last, and otherwise the order is the file's.
    pub fn report(&self, file: &str, problems: &[Problem]) -> String {
        let text = self.text();
        let document = DeTable::parse(text).ok().map(|table| DeValue::Table(table.into_inner()));
        let offset = |problem: &Problem| match (&problem.span, &document) {
            (Some(span), _) => span.start,
            (None, document) => document.as_ref().map_or(0, |whole| offset_of(whole, &problem.at)),
        };
        let mut sorted = Vec::from_iter(problems);
        sorted.sort_by_cached_key(|problem| {
            let is_about_speed =
                problem.topic().is_some_and(|topic| topic.concern == Concern::Index);
            (problem.severity, is_about_speed, offset(problem))
        });

        let mut report = String::new();
        for problem in merge_by_cause(&sorted) {
            let before = &text[..text.floor_char_boundary(offset(&problem))];
            let line = before.matches('\n').count() + 1;
            let column = before.chars().rev().take_while(|c| *c != '\n').count() + 1;
            let severity = if problem.is_error() { "error" } else { "warning" };
            let message = printable(&problem.message);
            let _ = writeln!(report, "{file}:{line}:{column}: {severity}: {message}");
            if let Some(fix) = &problem.fix {
                let _ = writeln!(report, "  fix: {}", printable(fix));
            }
        }
        report
    }
}

/// Merges the problems that share a cause into the first of them.
fn merge_by_cause(problems: &[&Problem]) -> Vec<Problem> {
    let mut groups: Vec<Vec<&Problem>> = Vec::new();
    for &problem in problems {
        let is_alike = |other: &Problem| match (&problem.cause, &other.cause) {
            (Some((own, _)), Some((cause, _))) => {
                own == cause && problem.severity == other.severity
            }
            _ => problem == other,
        };
        match groups.iter_mut().find(|group| is_alike(group[0])) {
            Some(group) => group.push(problem),
            None => groups.push(vec![problem]),
        }
    }
    let fold = |group: Vec<&Problem>| {
        let mut first = group[0].clone();
        if let Some((cause, _)) = first.cause.as_ref().filter(|_| group.len() > 1) {
            let items = group.iter().filter_map(|problem| Some(&problem.cause.as_ref()?.1));
            let fixes = group.iter().flat_map(|problem| &problem.fix);
            first.message = format!("{cause}: {}", distinct(items).join(", "));
            first.fix = first.fix.map(|_| distinct(fixes).join(" "));
        }
        first
    };
    groups.into_iter().map(fold).collect()
}

fn distinct<'a>(texts: impl Iterator<Item = &'a String>) -> Vec<&'a str> {
    let mut seen = std::collections::HashSet::new();
    texts.map(String::as_str).filter(|text| seen.insert(*text)).collect()
}

/// The byte offset of the value at `path` or, if that is missing, of its nearest ancestor.
fn offset_of(document: &DeValue<'_>, path: &KeyPath) -> usize {
    let mut value = document;
    let mut offset = 0;
    for key in &path.0 {
        let inner = match key.parse::<usize>() {
            Ok(index) if value.is_array() => value.get(index),
            _ => value.get(key.as_str()),
        };
        let Some(inner) = inner else { break };
        (value, offset) = (inner.get_ref(), inner.span().start);
    }
    offset
}
