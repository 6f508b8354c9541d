//! The second invariant: after "erased", nothing has the subject's tag that its receipt doesn't admit to.

use std::collections::BTreeMap;

use super::judge::Judge;
use super::scenario::Subject;
use super::schema::address;
use crate::support::Value;

impl Judge {
    /// The rows and objects that belie the receipt, by their places.
    pub fn unadmitted(&self, subject: Subject, receipt: &Value) -> BTreeMap<&str, Vec<&String>> {
        let mut left = BTreeMap::<_, Vec<_>>::new();
        for (name, thing) in self.things.iter().filter(|(name, _)| self.is_trace(name, subject)) {
            left.entry(thing.place).or_default().push(name);
        }
        let all = |field: &str| receipt[field].as_array().unwrap().iter();
        let is_accepted = |place: &str| {
            all("accepted").any(|one| {
                one["kind"] != "hook"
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
        let (Self { tags, things, .. }, own) = (self, subject.name());
        let thing = &things[name];
        let is_linked = tags.above(name, "^", &|_| true).contains(&own);
        // Only its text can give a part away that nothing links to its doc.
        let can_be_found = thing.place != "parts"
            || matches!(subject, Subject::Account(id) if thing.content["body"].to_string().contains(&address(id)));
        let is_stranger =
            tags.next(name, "?").any(|parent| tags.above(parent, "^", &|_| true).contains(&own));
        let editor = thing.content["editor_id"].to_string();
        let is_mention = matches!(subject, Subject::Account(id) if editor.trim_matches(|c: char| !c.is_ascii_digit()) == id.to_string());
        let is_lent = || things.values().any(|other| other.content["borrowed"] == name);
        let parents = || tags.next(name, "^").filter(|parent| parent.starts_with('r'));
        // A receipt counts the row, and not its objects, and one that a purge has left to another row is that row's.
        // What the application leaves of its own rows leads to nobody.
        let is_excused = match thing.place {
            "objects" => {
                parents().any(|row| things.contains_key(row) || is_lent())
                    || tags.next(name, "^").any(|own| self.abandoned.contains(own))
            }
            "assets" | "signatures" => {
                tags.owners(name).iter().any(|row| self.abandoned.contains(row))
            }
            _ => false,
        };
        let is_orphaned_by_trigger = tags
            .owners(name)
            .iter()
            .filter(|own| things.get(*own).is_some_and(|own| own.place == "parts"))
            .any(|part| {
                tags.next(part, "^")
                    .any(|doc| self.reached.contains(doc) && !things.contains_key(doc))
            });
        // A later owner of the id may have it, or an account that has an erasure and a receipt of its own.
        let is_anothers = |owner: &String| {
            let has_own_receipt = owner.starts_with('a')
                && *owner != own
                && (self.asked.contains(owner) || !things.contains_key(owner));
            *owner == subject.names()[1]
                || has_own_receipt && (is_stranger || thing.place == "objects")
        };
        (is_linked || is_stranger && can_be_found || is_mention)
            && !(is_excused || is_orphaned_by_trigger)
            && !tags.owners(name).iter().any(is_anothers)
    }
}
