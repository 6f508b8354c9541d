//! The first invariant. It goes by the tags and by what has been asked for, and knows nothing of the policy or its links.

use std::collections::{BTreeMap, BTreeSet};

use super::scenario::{Place, Subject};
use super::tags::Tags;
use crate::support::Value;

/// A row or an object.
#[derive(Clone, PartialEq)]
pub struct Thing {
    /// A table, or `objects`.
    pub place: &'static str,
    pub content: Value,
}

pub struct Violation {
    pub seed: u64,
    /// Violations of one kind probably have one cause.
    pub kind: String,
    pub detail: String,
}

#[derive(Default)]
pub struct Judge {
    pub tags: Tags,
    /// As they were after the last step, by name.
    pub things: BTreeMap<String, Thing>,
    pub holds: Vec<(Subject, Option<Place>)>,
    /// The accounts, workspaces and rows whose deletion has been asked for.
    pub asked: BTreeSet<String>,
    pub has_purged: bool,
    /// The rows that the application's triggers have gone for. Only protected rows are safe from those.
    pub reached: BTreeSet<String>,
    /// The rows that the application has deleted by itself.
    pub abandoned: BTreeSet<String>,
}

impl Judge {
    /// All that is there and belongs to this name.
    pub fn below(&self, name: &str) -> Vec<String> {
        self.things.keys().filter(|own| self.tags.owners(own).contains(name)).cloned().collect()
    }

    pub fn is_held(&self, name: &str) -> bool {
        let Self { tags, things, .. } = self;
        let passes = |parent: &str| things.contains_key(parent) || tags.has(name, "history");
        let covers = |(subject, narrowed_to): &(Subject, Option<Place>)| {
            let names = match narrowed_to {
                Some(place) if place.table() != things[name].place => return false,
                Some(_) => tags.above(name, "^%", &passes),
                None => {
                    let mentioned =
                        tags.next(name, "~").filter(|own| self.is_still_mentioned(name, own));
                    mentioned.chain([name]).flat_map(|own| tags.above(own, "^", &passes)).collect()
                }
            };
            subject.names().iter().any(|own| names.contains(own) && things.contains_key(own))
        };
        !tags.has(name, "credential") && self.holds.iter().any(covers)
    }

    /// A tag stays as it is when a link is cleared.
    fn is_still_mentioned(&self, name: &str, other: &str) -> bool {
        let content = &self.things[name].content;
        let is_cleared = |column| content.get(column).is_some_and(|id| id.is_null() || id == -1);
        self.things.contains_key(other) && !is_cleared("editor_id") && !is_cleared("asset_id")
    }

    fn is_under_floor(&self, name: &str) -> bool {
        let row = self
            .tags
            .next(name, "^")
            .filter(|row| self.tags.has(name, "follows") && self.things.contains_key(*row));
        row.chain([name]).any(|own| self.tags.has(own, "floor"))
    }

    fn is_asked(&self, name: &str) -> bool {
        let counts = |owner: &&String| owner.starts_with('r') || !self.tags.has(name, "record");
        self.tags.owners(name).iter().filter(counts).any(|owner| self.asked.contains(owner))
    }

    fn may_go(&self, name: &str) -> bool {
        let is_reached = self.tags.owners(name).iter().any(|owner| self.reached.contains(owner));
        self.is_asked(name)
            || self.has_purged && self.tags.is_due(name)
            || is_reached
            || self.is_left_to_borrower(name)
    }

    /// An object whose owner the application has deleted is only that of the rows which still name it.
    fn is_left_to_borrower(&self, name: &str) -> bool {
        let mut borrowers = self.things.iter().filter(|(_, row)| row.content["borrowed"] == name);
        self.tags.next(name, "^").any(|owner| self.abandoned.contains(owner))
            && borrowers.any(|(row, _)| self.may_go(row))
    }

    /// What nothing but a hold or a floor keeps.
    pub fn protected(&self) -> impl Iterator<Item = &String> {
        self.things
            .keys()
            .filter(|name| self.may_go(name) && (self.is_held(name) || self.is_under_floor(name)))
    }

    /// Why Lapse must not have made `after` of it, if it must not.
    pub fn objection(&self, name: &str, after: Option<&Thing>) -> Option<&'static str> {
        let before = &self.things[name];
        // Ending access and setting flags are no harm, and nor is the time stamp that follows them.
        let mut free = if before.content.get("held").is_some() {
            vec!["held", "touched_at"]
        } else {
            Vec::new()
        };
        free.extend(self.is_asked(name).then_some("locked"));
        // Counters have a check of their own.
        free.push("children");
        let differs = |after: &Thing| match before.content.as_object() {
            Some(columns) => columns
                .iter()
                .any(|(own, value)| !free.contains(&&**own) && after.content[own] != *value),
            None => after != before,
        };
        let loses_mention =
            after.is_some() && self.tags.next(name, "~").any(|other| self.is_asked(other));
        match () {
            () if after.is_some_and(|after| !differs(after)) => None,
            () if self.is_held(name) => Some("held"),
            () if self.is_under_floor(name) => Some("under its floor"),
            () if self.may_go(name) || loses_mention => None,
            () => Some("not due, or somebody else's"),
        }
    }

    /// The same for the application, which may edit a row and may not take it from its owner.
    pub fn objection_to_application(
        &self,
        name: &str,
        after: Option<&Thing>,
        is_strict: bool,
    ) -> Option<&'static str> {
        match () {
            () if after
                .is_some_and(|after| after.content["tag"] == self.things[name].content["tag"]) =>
            {
                None
            }
            () if self.is_held(name) => Some("held"),
            () if is_strict && self.is_under_floor(name) => Some("under its floor"),
            () => None,
        }
    }
}
