//! The list at the draft's end: what only a person can settle, the riskiest first.

use std::collections::BTreeMap;

use lapse_planner::catalog::Column;
use lapse_policy::quoting::quoted;

use super::hints::stored_keys;
use super::proposal::{Doubt, Drafter};
use crate::guesses::{Personal, hold_flag};

const WIDTH: usize = 110;
/// A column that is in more tables than this is listed once, with the number of its tables.
const MOST_LISTED: usize = 8;

/// The question, and its options.
fn words(doubt: Doubt) -> (&'static str, &'static str) {
    match doubt {
        Doubt::TakesOthers => (
            "the schema cascades here, so an erasure deletes what other people wrote",
            "leave \"delete\" as the application does; or \"detach\"; or \"keep\", and the parent stays as a shell",
        ),
        Doubt::HoldFlag => (
            "these may mark a legal hold, and their rows would be deleted all the same",
            "write `hold_flag` for each that does; or leave it",
        ),
        Doubt::Files => (
            "these look like keys in your object store, so their objects go with their rows",
            "leave `files` where they are; remove any other from it",
        ),
        Doubt::ByName => (
            "these links delete, and have no foreign key",
            "leave each that is a real link; remove any other",
        ),
        Doubt::Owned => (
            "what these point at goes with the last row that does",
            "leave it; or remove `owns_parent` if people choose those rows from a common stock",
        ),
        Doubt::Optional => (
            "these rows outlive their owner, and only lose the link",
            "\"delete\" if they are the owner's alone; \"anonymize\" if they have copies of the owner's data; or leave it",
        ),
        Doubt::PointedAt => (
            "the account points at personal data, which no erasure follows",
            "add `owns_parent = true` to the link if each row is its accounts' own; \
             run `lapse init --account` on that table if it is the person; or leave it",
        ),
        Doubt::Unlinked => (
            "these may be accounts' ids or another system's, and have no link",
            "add a link to each that is yours; or leave it",
        ),
        Doubt::Typed => (
            "these ids stand beside a type, and not every type has a link",
            "add { column = ..., to = ..., when = { TYPE_COLUMN = \"TYPE\" }, on_delete = ... } for each type; or leave it",
        ),
        Doubt::ByAddress => (
            "these may name an account by its mail address",
            "add { column = ..., to = ACCOUNTS, references = ADDRESS, ignore_case = true, on_delete = \"delete\", optional = true }; or leave it",
        ),
        Doubt::OtherIds => (
            "these look like ids, and have no link, so their rows stay when what they name goes",
            "add { column = ..., to = ..., on_delete = ... } to each that names a row of yours; or leave it",
        ),
        Doubt::Shared => (
            "these rows may be other people's, so they stay and their parent becomes a shell",
            "\"delete\" if they mean nothing without the parent; or leave it, and list the parent's columns in `anonymize`",
        ),
        Doubt::Stays => (
            "these rows stay as they are, and what they link to becomes a shell",
            "\"delete\" if they are the parent's; \"detach\" with a `ghost`; or leave it",
        ),
        Doubt::Needed => (
            "a constraint may need these links, so the rows stay and their parent becomes a shell",
            "\"delete\" if they are the parent's; \"detach\" if a rehearsal passes with it; or leave it",
        ),
        Doubt::Records => (
            "these look like records that the law has you keep, so they stay for good",
            "give them a `clock` and a `delete_after`; or \"delete\", with `keep_at_least` if there is a duty",
        ),
        Doubt::Unreached => (
            "these look personal, and nothing reaches them",
            "add a link; add a `clock` and a `delete_after`; or leave it",
        ),
    }
}

impl Drafter<'_> {
    pub(super) fn decisions(&self) -> String {
        let mut text = "\n# Decisions, the riskiest first. `lapse setup` waits until you have settled each, and removed it from here.\n\
            # Then try the policy: lapse rehearse account --sample 5 --policy FILE\n".to_owned();
        let mut guessed = Vec::new();
        for (kind, root) in [("accounts", Some(self.account)), ("workspaces", self.workspace)] {
            let root = root.filter(|root| root.is_guess);
            guessed.extend(root.map(|root| format!("{} as the {kind}", self.names[root.table])));
        }
        if !guessed.is_empty() {
            let options = "leave it; or run `lapse init` again with --account or --workspace";
            text += &question("these were chosen by their names", &guessed, options);
        }
        text + &self.questions_about(|_, _| true)
    }

    /// `matters` takes a table and its columns.
    pub(super) fn questions_about(&self, matters: impl Fn(usize, &str) -> bool) -> String {
        let ask = |(doubt, places): (Doubt, Vec<String>)| {
            question(words(doubt).0, &places, words(doubt).1)
        };
        self.places(matters).into_iter().filter(|(_, places)| !places.is_empty()).map(ask).collect()
    }

    /// The places of each doubt, so that its question is asked only once.
    fn places(&self, matters: impl Fn(usize, &str) -> bool) -> BTreeMap<Doubt, Vec<String>> {
        let (mut places, is_erased) = (BTreeMap::<_, Vec<_>>::new(), self.erased());
        let mut note = |doubt, table: usize, columns: &str| {
            let (place, known) = ((table, columns.to_owned()), places.entry(doubt).or_default());
            if !known.contains(&place) && matters(table, columns) {
                known.push(place);
            }
        };
        for (doubt, table, column) in &self.doubts {
            note(*doubt, *table, column);
        }
        let is_personal = |column: &&Column| {
            Personal::of(column, false).is_some_and(|kind| kind != Personal::Secret)
        };
        let personal = |table: usize| self.tables[table].columns.iter().find(is_personal);
        for (child, links) in self.links.iter().enumerate() {
            let flag = hold_flag(self.tables[child])
                .filter(|_| self.tables[child].legal_hold_flag().is_none());
            flag.into_iter().for_each(|flag| note(Doubt::HoldFlag, child, &flag.name));
            stored_keys(self.tables[child]).for_each(|key| note(Doubt::Files, child, &key.name));
            for link in links {
                let is_pointed_at = child == self.account.table
                    && !self.is_root(link.parent)
                    && !is_erased[link.parent]
                    && personal(link.parent).is_some();
                if let Some(doubt) = link.doubt.or(is_pointed_at.then_some(Doubt::PointedAt)) {
                    note(doubt, child, &link.columns.join("+"));
                }
            }
            let is_asked_about = links.iter().any(|link| link.doubt.is_some() || link.deletes())
                || self
                    .doubts
                    .iter()
                    .any(|(doubt, table, _)| *table == child && *doubt != Doubt::OtherIds)
                || self.links[self.account.table].iter().any(|link| link.parent == child);
            if let Some(column) = personal(child).filter(|_| !is_erased[child] && !is_asked_about) {
                note(Doubt::Unreached, child, &column.name);
            }
        }
        places.into_iter().map(|(doubt, places)| (doubt, self.listed(&places))).collect()
    }

    fn listed(&self, places: &[(usize, String)]) -> Vec<String> {
        let mut listed = Vec::new();
        for (table, column) in places {
            let place = match places.iter().filter(|(_, other)| other == column).count() {
                tables if tables > MOST_LISTED => format!("{column} in {tables} tables"),
                _ => format!("{}.{column}", self.names[*table]),
            };
            listed.extend((!listed.contains(&place)).then_some(place));
        }
        listed
    }
}

fn question(question: &str, places: &[String], options: &str) -> String {
    let places = Vec::from_iter(places.iter().map(|place| quoted(place)));
    let at = match places.join(", ") {
        line if line.len() < WIDTH => line,
        _ => format!("\n  {},\n", places.join(",\n  ")),
    };
    let [question, options] = [question, options].map(quoted);
    format!("\n[[decide]]\nquestion = {question}\nat = [{at}]\noptions = {options}\n")
}
