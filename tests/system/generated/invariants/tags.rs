//! Whose a row or an object is. A tag is its name and some words, like `r200 ^r100 ~a2 old`.
//!
//! | word | it |
//! |---|---|
//! | `^name` | belongs to that |
//! | `?name` | belongs to that, though the first policy doesn't say so |
//! | `~name` | only mentions that |
//! | `%name` | is a member of that |
//! | `old`, `young` | is due, or is not, whatever it belongs to |
//! | `floor` | is under its floor, or immutable |
//! | `follows` | is an object that its row's floor keeps |
//! | `record` | outlives its account |
//! | `credential` | is covered by no hold |
//! | `confidential` | is never shown to its owner |
//! | `history` | stays its owner's when its parent has gone |

use std::collections::{BTreeMap, BTreeSet};

use super::scenario::Subject;

impl Subject {
    pub fn name(self) -> String {
        match self {
            Self::Account(id) => format!("a{id}"),
            Self::Workspace(id) => format!("w{id}"),
            Self::Row(_, id) => format!("r{id}"),
        }
    }

    /// With the name of a later owner of its id.
    pub fn names(self) -> [String; 2] {
        [self.name(), self.name() + "b"]
    }
}

/// The latest tag of everything that has ever been there.
#[derive(Default)]
pub struct Tags(BTreeMap<String, Vec<String>>);

impl Tags {
    /// Gives the name.
    pub fn learn(&mut self, tag: &str) -> String {
        let mut words = tag.split_whitespace().map(str::to_owned);
        let name = words.next().unwrap();
        self.0.insert(name.clone(), words.collect());
        name
    }

    pub fn has(&self, name: &str, word: &str) -> bool {
        self.0[name].iter().any(|own| own == word)
    }

    pub fn next(&self, name: &str, signs: &str) -> impl Iterator<Item = &str> {
        self.0[name].iter().filter_map(move |word| word.strip_prefix(|sign| signs.contains(sign)))
    }

    /// The name, and all that words with these signs lead to, by way of names that `passes`.
    pub fn above(
        &self,
        name: &str,
        signs: &str,
        passes: &dyn Fn(&str) -> bool,
    ) -> BTreeSet<String> {
        let parents = self.next(name, signs).filter(|parent| passes(parent));
        let above = parents.flat_map(|parent| self.above(parent, signs, passes));
        above.chain([name.to_owned()]).collect()
    }

    pub fn owners(&self, name: &str) -> BTreeSet<String> {
        self.above(name, "^?", &|_| true)
    }

    pub fn is_due(&self, name: &str) -> bool {
        let follows = || self.next(name, "^").any(|parent| self.is_due(parent));
        self.has(name, "old") || !self.has(name, "young") && follows()
    }

    pub fn describe(&self, name: &str) -> String {
        format!("{name} {}", self.0[name].join(" "))
    }
}
