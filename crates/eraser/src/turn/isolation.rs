//! Finds the one item that makes a set fail: a subject, a row, a cycle or an object. The others go on without it.

use serde::{Deserialize, Serialize};

/// A try that fails may cost a whole time-out, and one that succeeds does useful work. So a set splits widely.
pub(crate) const WAYS: usize = 16;

/// The parts of a set that have yet to be tried. The next comes last.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(transparent)]
pub(crate) struct Parts<T>(Vec<Vec<T>>);

impl<T: Clone> Parts<T> {
    pub(crate) fn of(all: Vec<T>) -> Self {
        Self(vec![all])
    }

    /// The next part, or the first `most` items of it.
    pub(crate) fn take(&mut self, most: usize) -> Option<Vec<T>> {
        let mut part = self.0.pop()?;
        if part.len() > most {
            self.0.push(part.split_off(most));
        }
        Some(part)
    }

    pub(crate) fn put_back(&mut self, part: Vec<T>) {
        self.0.push(part);
    }

    /// Takes a part that has failed. If that is one item, this gives it as the culprit. Otherwise its own parts come next,
    /// except that those which are suspected come after all the others.
    pub(crate) fn split(
        &mut self,
        mut failed: Vec<T>,
        is_suspect: impl Fn(&T) -> bool,
    ) -> Option<T> {
        if failed.len() <= 1 {
            return failed.pop();
        }
        match failed.iter().cloned().partition::<Vec<_>, _>(is_suspect) {
            (suspects, others) if !suspects.is_empty() && !others.is_empty() => {
                self.0.insert(0, suspects);
                self.0.push(others);
            }
            _ => self.0.extend(failed.chunks(failed.len().div_ceil(WAYS)).rev().map(<[T]>::to_vec)),
        }
        None
    }

    pub(crate) fn into_rest(self) -> Vec<T> {
        self.0.concat()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Gives the items that went in order, the culprits, and how many tries failed.
    fn isolate(bad: &[u32], suspects: &[u32]) -> (Vec<u32>, Vec<u32>, usize) {
        let (mut parts, mut gone, mut culprits, mut failures) =
            (Parts::of(Vec::from_iter(0..1000)), Vec::new(), Vec::new(), 0);
        while let Some(part) = parts.take(usize::MAX) {
            if part.iter().any(|item| bad.contains(item)) {
                failures += 1;
                culprits.extend(parts.split(part, |item| suspects.contains(item)));
            } else {
                gone.extend(part);
            }
        }
        (gone, culprits, failures)
    }

    #[test]
    fn all_but_the_culprits_go_in_their_order() {
        let (gone, culprits, failures) = isolate(&[0, 617], &[]);
        assert_eq!(gone, Vec::from_iter((1..1000).filter(|item| *item != 617)));
        assert_eq!((culprits, failures), (vec![0, 617], 7));
    }

    #[test]
    fn a_right_suspicion_saves_tries_and_a_wrong_one_blames_nobody() {
        assert_eq!(isolate(&[617], &[617]).2, 2);
        let (gone, culprits, _) = isolate(&[617], &[5]);
        assert_eq!((gone.len(), culprits), (999, vec![617]));
    }
}
