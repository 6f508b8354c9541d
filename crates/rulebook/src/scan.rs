//! A cursor that moves forward through a table.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::row_address::{RowAddress, Tid};

const LAST_PAGE: u32 = u32::MAX - 1;
/// 8 GB of table: where to go on from when a query on all of it has timed out.
const FIRST_BOUND: u32 = 1 << 20;
/// A query that times out on fewer pages than this is slow for another reason.
const FEWEST_PAGES: u32 = 64;

/// Each query looks at the next `pages` pages. At first that is the whole table, which suits a few
/// rows behind an index; it narrows when rows are many, or a query times out.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Scan {
    pub(crate) after: Tid,
    pages: u32,
    most_pages: u32,
}

impl Default for Scan {
    fn default() -> Self {
        Self { after: Tid::default(), pages: LAST_PAGE, most_pages: LAST_PAGE }
    }
}

impl Scan {
    pub fn of_pages(pages: &Range<u32>) -> Self {
        Self { after: Tid(pages.start, 0), pages: pages.end - pages.start - 1, ..Self::default() }
    }

    pub fn is_done(&self) -> bool {
        self.after == Tid(LAST_PAGE, u16::MAX)
    }

    pub(crate) fn end(&self) -> Tid {
        Tid(self.after.0.saturating_add(self.pages).min(LAST_PAGE), u16::MAX)
    }

    /// Moves past the rows up to this one, which have been dealt with.
    pub fn past_row(self, row: RowAddress) -> Self {
        Self { after: row.tid, ..self }
    }

    /// Moves past a query that gave these rows, and could have given `limit`.
    pub fn past_query(self, rows: &[RowAddress], limit: usize) -> Self {
        let (after, pages) = match rows.last().filter(|_| rows.len() >= limit) {
            Some(last) => {
                (last.tid, (last.tid.0 - self.after.0).saturating_mul(2).max(FEWEST_PAGES))
            }
            None => (self.end(), self.pages.saturating_mul(8)),
        };
        Self { after, pages: pages.min(self.most_pages), ..self }
    }

    /// After a time-out. `None` if it can't be narrowed further.
    pub fn narrowed(self) -> Option<Self> {
        let pages = (self.pages / 8).min(FIRST_BOUND);
        (pages >= FEWEST_PAGES).then_some(Self { pages, most_pages: pages, ..self })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn row(page: u32, slot: u16) -> RowAddress {
        RowAddress { tid: Tid(page, slot), partition: 1 }
    }

    #[test]
    fn a_few_rows_take_one_query() {
        assert!(Scan::default().past_query(&[row(9, 1)], 2).is_done());
    }

    #[test]
    fn a_full_query_continues_from_its_last_row_and_still_reaches_the_end() {
        let mut scan = Scan::default().past_query(&[row(1, 1), row(500, 3)], 2);
        assert_eq!((scan.after, scan.end()), (Tid(500, 3), Tid(1500, u16::MAX)));
        for _ in 0..9 {
            assert!(!scan.is_done());
            scan = scan.past_query(&[], 2);
        }
        assert!(scan.is_done());
    }

    #[test]
    fn a_time_out_narrows_the_scan_for_good_but_not_for_ever() {
        let narrowed = Scan::default().narrowed().unwrap();
        assert_eq!(narrowed.past_query(&[], 2).pages, FIRST_BOUND);
        assert_eq!(std::iter::successors(Some(narrowed), |scan| scan.narrowed()).count(), 5);
    }
}
