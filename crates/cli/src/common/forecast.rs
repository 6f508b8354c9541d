//! The table of what goes and what stays.

use std::collections::BTreeMap;

use lapse_inspector::dry_run::Forecast;

use super::output::{cells, print_headed, say};
use super::wording::joined;

pub(crate) fn print_forecast(datasets: &BTreeMap<String, Forecast>) {
    let rows = datasets.iter().map(|(name, Forecast { counts, kept })| {
        let kept = joined(kept.iter().map(|(why, rows)| format!("{rows}: {why}")), "; ");
        cells![name, counts.deleted, counts.anonymized, counts.detached, kept]
    });
    match datasets.is_empty() {
        true => say("No row is due."),
        false => print_headed(["dataset", "delete", "anonymize", "detach", "keep"], rows),
    }
}
