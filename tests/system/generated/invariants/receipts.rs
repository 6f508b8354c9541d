//! The second invariant: after "erased", nothing has the subject's tag that its receipt doesn't admit to.

use std::collections::BTreeMap;

use super::judge::{Judge, Thing};
use super::scenario::Subject;
use super::schema::address;
use crate::support::Value;

impl Judge {
    /// The rows and objects that belie the receipt, by their places.
    pub fn unadmitted(&self, subject: Subject, receipt: &Value) -> BTreeMap<&str, Vec<&String>> {
        let mut left = BTreeMap::<_, Vec<_>>::new();
        for (name, thing) in self.things.iter().filter(|(name, _)| {
            self.is_trace(name, subject)
                && !self.is_abandoned(name)
                && !self.is_anothers(name, subject)
        }) {
            left.entry(thing.place).or_default().push(name);
        }
        let all = |field: &str| receipt[field].as_array().unwrap().iter();
        let is_accepted = |place: &str| {
            all("accepted").any(|one| {
                one["kind"] != "hook"
                    && one["kind"] != "files"
                    && one["place"].as_str().unwrap().split('.').next() == Some(place)
            })
        };
        let kept = |place: &str| -> u64 {
            if place == "objects" {
                return receipt["files"]["kept"].as_u64().unwrap();
            }
            all("kept")
                .filter(|one| one["dataset"] == place)
                .map(|one| one["rows"].as_u64().unwrap())
                .sum()
        };
        left.retain(|place, names| !is_accepted(place) && kept(place) < names.len() as u64);
        left
    }

    fn is_trace(&self, name: &str, subject: Subject) -> bool {
        let Thing { place, content } = &self.things[name];
        let is_its = |name: &str| self.tags.above(name, "^", &|_| true).contains(&subject.name());
        let account = if let Subject::Account(id) = subject { Some(id) } else { None };
        // Only its text can give a part away that nothing links to its doc.
        let can_be_found = *place != "parts"
            || account.is_some_and(|id| content["body"].to_string().contains(&address(id)));
        let editor = content["editor_id"]
            .to_string()
            .trim_matches(|c: char| !c.is_ascii_digit() && c != '-')
            .parse()
            .ok();
        is_its(name)
            || can_be_found && self.tags.next(name, "?").any(is_its)
            || editor.is_some() && editor == account
    }

    /// What the application, or one of its triggers, has left of a row that it deleted. Nothing leads from that to anybody.
    fn is_abandoned(&self, name: &str) -> bool {
        let Self { tags, things, abandoned, reached, .. } = self;
        let is_orphaned_part = |own: &String| {
            things.get(own).is_some_and(|thing| thing.place == "parts")
                && tags.next(own, "^").any(|doc| reached.contains(doc) && !things.contains_key(doc))
        };
        tags.owners(name).iter().any(is_orphaned_part)
            || match things[name].place {
                "objects" => tags.next(name, "^").any(|own| abandoned.contains(own)),
                "assets" | "signatures" => !tags.owners(name).is_disjoint(abandoned),
                _ => false,
            }
    }

    /// Whether a row that stays, a later owner of an id or an account's own receipt answers for it.
    fn is_anothers(&self, name: &str, subject: Subject) -> bool {
        let Self { tags, things, asked, .. } = self;
        let (owners, is_object) = (tags.owners(name), things[name].place == "objects");
        let is_lent = things.values().any(|other| other.content["borrowed"] == name);
        let goes_with_row = tags
            .next(name, "^")
            .any(|row| row.starts_with('r') && (is_lent || things.contains_key(row)));
        let has_own_receipt = owners.iter().any(|owner| {
            owner.starts_with('a')
                && *owner != subject.name()
                && (asked.contains(owner) || !things.contains_key(owner))
        });
        owners.iter().any(|owner| owner.starts_with('a') && owner.ends_with('b'))
            || is_object && goes_with_row
            || has_own_receipt && (is_object || tags.next(name, "?").next().is_some())
    }
}
