//! Checks by value, which share neither the engine's view of the links nor the model's rules. Each row is
//! written with a marker for each subject that it is about, and with a file.

use std::collections::{BTreeMap, BTreeSet};

use super::generate::Case;
use super::rules::Model;
use super::schema::{ACCOUNTS, History, OnDelete, SUBJECTS, Table};
use super::text::{IDS_PER_HISTORY, id};
use crate::support::*;

/// Like `note<102><100>`.
pub fn note(tables: &[Table], (place, history): (usize, &History), row: usize) -> String {
    let markers = subjects_of(tables, history, row, true)
        .into_iter()
        .map(|subject| format!("<{}>", id(place, subject)));
    format!("note{}", markers.collect::<String>())
}

fn subjects_of(tables: &[Table], history: &History, row: usize, is_own: bool) -> BTreeSet<usize> {
    let own = &history.rows[row];
    let links = tables[own.table].links.iter().zip(&own.parents);
    let above = links.filter_map(|(link, parent)| match *parent {
        Some(parent) if link.owns() => Some(subjects_of(tables, history, parent, false)),
        Some(author) if is_own && link.to == ACCOUNTS && link.on_delete == OnDelete::Anonymize => {
            Some([author].into())
        }
        _ => None,
    });
    above.flatten().chain((row < SUBJECTS).then_some(row)).collect()
}

/// Reads every column of every table, the ledger's too. An erased subject's marker may be only where its
/// receipt says that rows were kept as they were. Gives how many erased subjects there are.
pub async fn scan_for_markers(world: &World, models: &[Model<'_>], when: &str) -> u64 {
    let scan = format!(
        "concat_ws(':', marker[1], tablename, count(*))
         FROM pg_tables, regexp_matches({TABLE_AS_TEXT}, '&lt;(\\d+)&gt;', 'g') marker
         WHERE schemaname IN ('public', 'lapse') GROUP BY marker[1], tablename"
    );
    let mut found = BTreeMap::<usize, Vec<(String, i64)>>::new();
    for entry in world.list(&scan).await.split_whitespace() {
        let [subject, table, rows] = Vec::from_iter(entry.split(':'))[..] else { unreachable!() };
        found
            .entry(subject.parse().unwrap())
            .or_default()
            .push((table.to_owned(), rows.parse().unwrap()));
    }
    let erased = world.ids("lapse.subjects WHERE state = 'erased'").await;
    for id in erased.split_whitespace() {
        let number: usize = id.parse().unwrap();
        let Some(places) = found.get(&number) else { continue };
        let (history, subject) = (number / IDS_PER_HISTORY, number % IDS_PER_HISTORY);
        assert!(
            !models[history].outlived.contains(&subject),
            "{when}: {id} had gone, and is in {places:?}"
        );
        let receipt = world.receipt(if subject < 2 { "workspace" } else { "account" }, id);
        for (table, rows) in places {
            let kept = receipt["kept"].as_array().unwrap().iter();
            let kept = kept.filter(|kept| kept["dataset"] == **table && kept["reason"] != "shell");
            let admitted: i64 = kept.map(|kept| kept["rows"].as_i64().unwrap()).sum();
            assert!(
                admitted >= *rows,
                "{when}: {id} is in {rows} rows of {table}, and its receipt says {}",
                receipt["kept"]
            );
        }
    }
    erased.split_whitespace().count() as u64
}

pub fn put_files(world: &World, case: &Case) {
    for (history, own) in case.histories.iter().enumerate() {
        let rows = own.rows.iter().enumerate().filter(|(_, row)| row.has_file);
        world.put_files(
            Vec::from_iter(rows.map(|(row, _)| id(history, row).to_string()))
                .iter()
                .map(String::as_str),
        );
    }
}

/// Each file that a row names is there, and another only while its history has a hold or an order.
pub async fn check_files(world: &World, case: &Case, models: &[Model<'_>], when: &str) {
    let select = |name| format!("file FROM t{name} WHERE file IS NOT NULL");
    let named = world
        .list(&Vec::from_iter((0..case.tables.len()).map(select)).join(" UNION SELECT "))
        .await;
    let stored =
        Vec::from_iter(world.files().split_whitespace().filter(|key| !key.contains('.'))).join(" ");
    let [named, stored] =
        [&named, &stored].map(|keys| BTreeSet::from_iter(keys.split_whitespace()));
    assert_eq!(named.difference(&stored).next(), None, "{when}: a file was lost");
    let is_free =
        |key: &&&str| !models[key.parse::<usize>().unwrap() / IDS_PER_HISTORY].keeps_anything();
    assert_eq!(stored.difference(&named).find(is_free), None, "{when}: a file is left");
}
