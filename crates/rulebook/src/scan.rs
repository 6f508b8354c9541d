//! A cursor that moves forward through a table.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::row_address::{RowAddress, Tid};

/// More than any page has rows. An address is counted as one number, so that a range can shrink to a single row.
const SLOTS: u64 = 2048;
const END: Tid = Tid(u32::MAX - 1, u16::MAX);
const FEWEST_PAGES: u64 = 64;
const FACTOR: u64 = 8;

/// Each query looks at the next `width` addresses. At first that is the whole table, which suits a few rows behind an
/// index; it narrows when rows are many, or a query fails.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Scan {
    pub(crate) after: Tid,
    width: u64,
    /// The table's end, once the scan has narrowed. The range that reaches it also takes whatever has been added since.
    last: u64,
    /// The end of the range that failed. Up to there, ranges don't widen.
    failed_until: u64,
}

fn number(Tid(page, slot): Tid) -> u64 {
    u64::from(page) * SLOTS + u64::from(slot).min(SLOTS - 1)
}

impl Default for Scan {
    fn default() -> Self {
        Self { after: Tid::default(), width: number(END), last: number(END), failed_until: 0 }
    }
}

impl Scan {
    pub fn of_pages(pages: &Range<u32>) -> Self {
        Self {
            after: Tid(pages.start, 0),
            width: pages.len() as u64 * SLOTS - 1,
            ..Self::default()
        }
    }

    pub fn is_done(&self) -> bool {
        self.after == END
    }

    /// Grows as the scan goes on.
    pub fn position(&self) -> u64 {
        number(self.after)
    }

    pub(crate) fn end(&self) -> Tid {
        match self.position().saturating_add(self.width) {
            end if end >= self.last => END,
            end if end % SLOTS == SLOTS - 1 => Tid((end / SLOTS) as u32, u16::MAX),
            end => Tid((end / SLOTS) as u32, (end % SLOTS) as u16),
        }
    }

    /// Moves past the rows up to this one, which have been dealt with.
    pub fn past_row(self, row: RowAddress) -> Self {
        Self { after: row.tid, ..self }
    }

    /// Moves past the whole range. The next is wider if this one's query was quick.
    pub fn past_range(self, was_quick: bool) -> Self {
        let after = self.end();
        let widens = was_quick && number(after) >= self.failed_until;
        let width =
            if widens { self.width.saturating_mul(FACTOR).min(number(END)) } else { self.width };
        Self { after, width, ..self }
    }

    /// Moves past a query that stopped at this row, since it had found enough. The table has so many pages.
    pub fn past_last(self, row: RowAddress, pages: u32) -> Self {
        let covered = number(row.tid) - self.position();
        let width = (covered * 2).max(FEWEST_PAGES * SLOTS).min(self.width);
        Self { after: row.tid, width, last: u64::from(pages) * SLOTS, ..self }
    }

    /// After a query has failed on a table of so many pages. `None` if the range has at most one row of each partition.
    pub fn narrowed(self, pages: u32) -> Option<Self> {
        let last = u64::from(pages) * SLOTS;
        let failed = self.width.min(last.saturating_sub(self.position()));
        let failed_until = self.position() + failed;
        (failed > 1).then_some(Self { width: failed.div_ceil(FACTOR), last, failed_until, ..self })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Gives the rows on which it failed, and how many queries it took.
    fn scan(pages: u32, bad: &[Tid]) -> (Vec<Tid>, usize) {
        let (mut scan, mut passed, mut queries) = (Scan::default(), Vec::new(), 0);
        while !scan.is_done() {
            queries += 1;
            let fails = bad.iter().any(|row| scan.after < *row && *row <= scan.end());
            scan = match fails.then(|| scan.narrowed(pages)) {
                Some(Some(narrowed)) => narrowed,
                Some(None) => {
                    passed.push(scan.end());
                    scan.past_range(true)
                }
                None => scan.past_range(true),
            };
        }
        (passed, queries)
    }

    #[test]
    fn a_few_rows_take_one_query() {
        assert_eq!(scan(8001, &[]), (Vec::new(), 1));
    }

    #[test]
    fn a_full_query_continues_from_its_last_row_and_still_reaches_the_end() {
        let mut scan =
            Scan::default().past_last(RowAddress { tid: Tid(500, 3), partition: 1 }, 8001);
        assert_eq!((scan.after, scan.end()), (Tid(500, 3), Tid(1500, 9)));
        for _ in 0..2 {
            assert!(!scan.is_done());
            scan = scan.past_range(true);
        }
        assert!(scan.is_done());
    }

    #[test]
    fn a_slow_scan_ends_with_the_table() {
        let narrowed = Scan::default().narrowed(8001).unwrap();
        let ranges = std::iter::successors(Some(narrowed), |scan| Some(scan.past_range(false)));
        assert_eq!(ranges.take_while(|scan| !scan.is_done()).count(), 8);
    }

    #[test]
    fn a_scan_passes_over_just_the_rows_that_fail() {
        let bad = [Tid(0, 1), Tid(0, 2), Tid(4000, 17), Tid(8000, 291)];
        let (passed, queries) = scan(8001, &bad);
        assert_eq!(passed, bad);
        assert!(queries < 200, "{queries}");
    }
}
