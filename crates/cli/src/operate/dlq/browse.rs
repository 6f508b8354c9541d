//! `lapse dlq list` and `show`. They change nothing.

use std::collections::BTreeMap;

use anyhow::{Result, ensure};
use chrono::{DateTime, Utc};
use lapse_broker::DeadLetter;
use lapse_policy::printable;
use serde::Serialize;
use serde_json::json;

use super::selection::{Filter, Page, Summary};
use crate::common::output::{Format, cells, or_dash, print_fields, print_text, say, time};

/// A cause can name a place in the body, so there may be as many as there are letters.
const MOST_CAUSES: usize = 200;
const MOST_SHOWN: usize = 10;

#[derive(Serialize)]
pub(super) struct Group {
    pub(super) count: usize,
    queue: &'static str,
    #[serde(rename = "type")]
    event_type: String,
    cause: String,
    oldest: Option<DateTime<Utc>>,
    example_id: String,
}

/// Counts the letters by queue, type and cause. The largest group comes first.
pub(super) async fn groups(filter: &Filter) -> Result<Vec<Group>> {
    let mut groups = BTreeMap::new();
    let count = async |page: Page| {
        for (letter, _) in page {
            let mut key = (letter.queue, letter.event_type.clone(), letter.cause.clone());
            if groups.len() >= MOST_CAUSES && !groups.contains_key(&key) {
                key = (letter.queue, "-".to_owned(), "other causes".to_owned());
            }
            let group = groups.entry(key).or_insert_with_key(|key| {
                let (queue, event_type, cause) = key.clone();
                let example_id = letter.id().to_owned();
                Group { count: 0, queue, event_type, cause, oldest: None, example_id }
            });
            group.count += 1;
            group.oldest = group.oldest.into_iter().chain(letter.failed_at).min();
        }
        Ok(0)
    };
    filter.pages(count).await?;
    let mut groups: Vec<_> = groups.into_values().collect();
    groups.sort_by_key(|group| std::cmp::Reverse(group.count));
    Ok(groups)
}

pub(super) fn print_groups(groups: &[Group], format: Format) -> Result<()> {
    format.list(groups, ["count", "queue", "type", "oldest", "example", "cause"], |group| {
        let oldest = or_dash(group.oldest.map(time));
        cells![group.count, group.queue, group.event_type, oldest, group.example_id, group.cause]
    })
}

/// Reads the first `most` letters, and keeps only what `keep` takes from each.
pub(super) async fn first<Kept>(
    filter: &Filter,
    most: usize,
    keep: fn((Summary, DeadLetter)) -> Kept,
) -> Result<Vec<Kept>> {
    let mut found = Vec::new();
    let visit = async |page: Page| {
        found.extend(page.into_iter().take(most - found.len()).map(keep));
        Ok(0)
    };
    filter.pages(visit).await.map(|()| found)
}

pub(super) async fn each(filter: &Filter, most: usize, format: Format) -> Result<()> {
    let found = first(filter, most, |(summary, _)| summary).await?;
    format.list(&found, ["id", "queue", "type", "failed", "cause"], |letter| {
        let failed = or_dash(letter.failed_at.map(time));
        cells![letter.id(), letter.queue, letter.event_type, failed, letter.cause]
    })
}

pub(super) async fn show(id: String, format: Format) -> Result<()> {
    let filter = Filter { id: vec![id.clone()], ..Filter::default() };
    let found = first(&filter, MOST_SHOWN, |whole| whole).await?;
    ensure!(!found.is_empty(), "there is no dead letter `{id}`, or another command is reading it");
    let whole = found.iter().map(|(summary, letter)| {
        let (mut whole, message) = (json!(summary), letter.message());
        whole["headers"] = json!(message.headers);
        match str::from_utf8(&message.body) {
            Ok(text) => whole["body"] = json!(text),
            Err(_) => whole["body_hex"] = json!(hex::encode(&message.body)),
        }
        whole
    });
    format.either(&whole.collect::<Vec<_>>(), || {
        for (summary, letter) in &found {
            print_fields([
                ("queue", Some(summary.queue.to_owned())),
                ("type", Some(summary.event_type.clone())),
                ("source", summary.source.clone()),
                ("id", summary.event_id.clone()),
                ("digest", Some(summary.digest.clone())),
                ("failed", summary.failed_at.map(time)),
                ("attempts", summary.attempts.map(|count| count.to_string())),
                ("cause", Some(summary.cause.clone())),
            ]);
            let message = letter.message();
            let headers = message.headers.iter().filter(|(name, _)| !name.starts_with("lapse-"));
            headers.for_each(|(name, value)| say(printable(&format!("{name}: {value}"))));
            say("");
            print_text(&String::from_utf8_lossy(&message.body));
        }
    })
}
