//! The third invariant: what a person is given has no tag of another account, a secret, a hold or a confidential row.

use super::judge::Judge;
use super::scenario::Place;

/// A secret's value, the hold flag as JSON has it, a hold's reason, and a confidential table and its mention.
const TELLTALES: [&str; 6] = ["SECRET", "held\"", "held\\\"", "dispute", "robes", "confidential"];

pub fn telltale(text: &str) -> Option<&'static str> {
    TELLTALES.into_iter().find(|word| text.contains(word))
}

impl Judge {
    /// Why the account's extract must not have the row or the object with this name, if it must not.
    pub fn leak(&self, account: u32, name: &str) -> Option<&'static str> {
        let is_in = |name: &str, place: &str| {
            self.things.get(name).is_some_and(|thing| thing.place == place)
        };
        // An owned parent that names the account is theirs, whatever the row that points at it answers.
        let is_claimed = |own: &String| {
            is_in(own, "assets") && self.tags.next(own, "^").any(|owner| owner.starts_with('a'))
        };
        let is_claimed = self.tags.owners(name).iter().any(is_claimed);
        // The application may have deleted that row since.
        let is_pointing = |own: &str| {
            Place::ALL.iter().any(|place| is_in(own, place.table()))
                || own.starts_with('r') && !self.things.contains_key(own)
        };
        let owners = self.tags.above(name, "^?", &|own| !is_claimed || !is_pointing(own));
        let is_another = |owner: &String| {
            owner.starts_with('a')
                && !owner.starts_with(&format!("a{account}"))
                && !owner.contains('/')
        };
        let is_withheld = |owner: &String| {
            ["credential", "confidential"].iter().any(|word| self.tags.has(owner, word))
        };
        match () {
            () if owners.iter().any(is_another) => Some("another account's"),
            () if owners.iter().any(is_withheld) => Some("withheld"),
            () => None,
        }
    }
}
