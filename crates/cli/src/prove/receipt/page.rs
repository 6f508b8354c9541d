//! The person's own copy of a receipt. Its last line has the signed receipt, with a digest of all the lines above it,
//! so that no word of the page can be changed either.

use std::collections::BTreeMap;

use anyhow::{Result, bail};
use askama::Template;
use chrono::{DateTime, Utc};
use ed25519_dalek::SigningKey;
use lapse_events::SubjectKind;
use lapse_inspector::disclosure::Shadows;
use lapse_policy::{OnDelete, Policy, printable};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use super::admissions;
use super::document::Document;
use crate::common::output::ascii_json;
use crate::common::wording::{counted, day, joined};

const OPENING: &str = "\n<!-- receipt ";
const CLOSING: &str = " -->";
pub(crate) const DIGEST: &str = "page_sha256";
const COUNTS: [(&str, &str); 3] = [
    ("deleted", "Deleted"),
    ("anonymized", "Kept without your personal details"),
    ("detached", "No longer linked to you"),
];

#[derive(Template)]
#[template(path = "receipt.html")]
struct Page {
    kind: SubjectKind,
    organisation: Option<String>,
    contact: Option<String>,
    erased_on: String,
    facts: Vec<(&'static str, String)>,
    /// Each heading, with its kinds of record and their numbers.
    changes: Vec<(&'static str, Vec<(String, i64)>)>,
    remarks: Vec<String>,
    kept: Vec<[String; 3]>,
    accepted: Vec<[String; 2]>,
    search: String,
    /// Depends only on the policy, so it reveals nothing about this subject.
    may_keep_more: bool,
    is_signed: bool,
}

pub(super) fn write(
    mut receipt: Value,
    kind: SubjectKind,
    policy: &Policy,
    shadows: &Shadows,
    key: Option<&SigningKey>,
) -> Result<String> {
    let search = search(&receipt["search"]);
    withhold(&mut receipt, shadows);
    let has_label = |name: &str| policy.datasets.get(name).is_some_and(|own| own.label.is_some());
    let label = |name: &str| match policy.kind_of(name) {
        Some(own) if own == kind && !has_label(name) => format!("The {kind} itself"),
        _ => printable(&policy.label(name)),
    };
    let accepted = admissions::for_page(&mut receipt, policy, shadows, &label);
    let is_partly_left = |name: &str| {
        let all = receipt["accepted"]
            .as_array()
            .into_iter()
            .flatten()
            .filter(|one| one["kind"] == "shell" || one["kind"] == "remains");
        all.filter_map(|one| policy.place(one["place"].as_str()?))
            .any(|(dataset, _)| dataset == name)
    };
    let mut changes = COUNTS.map(|(_, heading)| (heading, BTreeMap::<_, i64>::new()));
    for (place, (field, _)) in COUNTS.into_iter().enumerate() {
        for (name, rows) in receipt[field].as_object().into_iter().flatten() {
            // A shell may have gone since, so only the fresh look speaks of those. No look finds a row that has lost its link.
            let is_cut = policy.datasets[name]
                .links
                .iter()
                .any(|link| link.on_delete == OnDelete::Anonymize);
            let place = match field {
                "anonymized" if !is_cut => continue,
                "anonymized" if is_partly_left(name) => place + 1,
                _ => place,
            };
            *changes[place].1.entry(name.as_str()).or_default() += rows.as_i64().unwrap_or(0);
        }
    }
    let labelled = |(heading, counts): (_, BTreeMap<&str, i64>)| {
        (heading, Vec::from_iter(counts.into_iter().map(|(name, rows)| (label(name), rows))))
    };
    let kept = |kept: &Value| {
        let dataset = kept["dataset"].as_str().unwrap_or_default();
        [
            label(dataset),
            kept["rows"].to_string(),
            why(kept, is_partly_left(dataset), &receipt["issued_at"]),
        ]
    };
    let id_heading = if kind == SubjectKind::Account { "Account" } else { "Workspace" };
    let facts = [
        ("Reference", text(&receipt["reference"])),
        (id_heading, text(&receipt[format!("{kind}_id")])),
        ("Asked for on", date(&receipt["requested_at"])),
        ("Issued on", date(&receipt["issued_at"])),
    ];
    let page = Page {
        kind,
        organisation: text(&receipt["organisation"]["name"]),
        contact: text(&receipt["organisation"]["contact"]),
        erased_on: date(&receipt["erased_at"]).unwrap_or_default(),
        facts: facts.into_iter().filter_map(|(name, value)| Some((name, value?))).collect(),
        changes: changes
            .into_iter()
            .map(labelled)
            .filter(|(_, counts)| !counts.is_empty())
            .collect(),
        remarks: remarks(&receipt),
        kept: receipt["kept"].as_array().into_iter().flatten().map(kept).collect(),
        accepted,
        search,
        may_keep_more: shadows.hides_any(),
        is_signed: key.is_some(),
    };
    if page.organisation.is_none() {
        eprintln!(
            "warning: the receipt doesn't say who issued it: add `[organisation]` with a `name` to the policy"
        );
    }
    // PowerShell garbles all but ASCII in what it saves from a pipe.
    let escape = |c: char| if c.is_ascii() { c.into() } else { format!("&#{};", u32::from(c)) };
    let html = String::from_iter(page.render()?.chars().map(escape));
    receipt[DIGEST] = json!(digest(&html));
    let json = ascii_json(&serde_json::to_string(&Document::new(receipt, key))?);
    Ok(format!("{html}{OPENING}{}{CLOSING}", json.replace('<', r"\u003c").replace('>', r"\u003e")))
}

/// The page has the receipt's JSON too, so the figures leave that.
fn withhold(receipt: &mut Value, shadows: &Shadows) {
    for (field, _) in COUNTS {
        if let Some(counts) = receipt[field].as_object_mut() {
            counts.retain(|name, _| shadows.may_count(name, field == "deleted"));
        }
    }
    if !shadows.may_count_files() {
        receipt["files"] = Value::Null;
    }
    if let Some(search) = receipt["search"].as_object_mut().filter(|_| shadows.hides_any()) {
        search.remove("values");
    }
}

/// Gives a page's JSON, and the digest that this JSON must have. `None` if the text is no page.
pub(crate) fn split(text: &str) -> Result<Option<(&str, String)>> {
    if !text.trim_start().starts_with('<') {
        return Ok(None);
    }
    let parts = text.trim_end().strip_suffix(CLOSING).and_then(|rest| rest.rsplit_once(OPENING));
    match parts.filter(|(_, json)| !json.contains(['<', '>'])) {
        Some((html, json)) => Ok(Some((json, digest(html)))),
        None => bail!(
            "the page doesn't end in its signature: it has been changed, or saved anew by a browser"
        ),
    }
}

/// Editors change the white space around lines, which a browser doesn't show.
fn digest(html: &str) -> String {
    let lines = html.lines().map(|line| line.trim_matches([' ', '\t']));
    hex::encode(Sha256::digest(joined(lines.filter(|line| !line.is_empty()), "\n")))
}

fn text(value: &Value) -> Option<String> {
    value.as_str().map(printable)
}

fn moment(value: &Value) -> Option<DateTime<Utc>> {
    value.as_str()?.parse().ok()
}

fn date(value: &Value) -> Option<String> {
    moment(value).map(day)
}

fn why(kept: &Value, is_partly_left: bool, now: &Value) -> String {
    let why = match kept["reason"].as_str() {
        Some("floor") => "We have to keep them for a set time.",
        Some("immutable") => "They are a log, which nobody may change.",
        Some("shell") if !is_partly_left => {
            "Your personal details have been removed. The rest goes with the last record that refers to it."
        }
        Some("shell" | "referenced") => {
            "They stay until the last record that refers to them has gone."
        }
        Some("pending") => "They have yet to be deleted.",
        _ => "Our retention policy keeps them.",
    };
    let until = moment(&kept["until"]).filter(|until| Some(*until) > moment(now));
    until.map_or(why.to_owned(), |until| format!("{why} That lasts until {}.", day(until)))
}

fn search(search: &Value) -> String {
    const SOUGHT: &str = "for your mail addresses and phone numbers";
    match (search["values"].as_i64(), search["percent"].as_i64()) {
        (Some(1..), Some(100)) => format!("We then searched all of our database {SOUGHT}."),
        (Some(1..), Some(0)) => format!("We then searched less than 1% of our database {SOUGHT}."),
        (Some(1..), Some(percent)) => {
            format!("We then searched {percent}% of our database {SOUGHT}.")
        }
        (Some(_), _) => {
            "We knew of no mail address or phone number that was yours alone, and so searched for none."
                .to_owned()
        }
        (None, _) => format!("We did not search our database {SOUGHT}."),
    }
}

fn remarks(receipt: &Value) -> Vec<String> {
    let files = |field: &str| {
        let count = receipt["files"][field].as_i64().filter(|count| *count > 0)?;
        Some(counted(count, "stored file"))
    };
    let confirmed = receipt["participants"].as_array().map_or(0, Vec::len) as i64;
    let services = counted(confirmed, "connected service");
    let remarks = [
        files("removed").map(|files| format!("We also deleted {files}.")),
        files("missing")
            .map(|files| format!("We found no trace of {files} that our records named.")),
        files("kept").map(|files| format!("We kept {files} that other records use too.")),
        files("dismissed").map(|files| format!("We could not confirm the deletion of {files}.")),
        (confirmed > 0)
            .then(|| format!("{services} confirmed that the copy there is deleted too.")),
        (receipt["counts_are_whole"] == false)
            .then(|| "More was deleted than is counted here.".to_owned()),
    ];
    remarks.into_iter().flatten().collect()
}
