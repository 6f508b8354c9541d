//! Which of a table's pages have rows for a step. An index may tell that without reading the others.

use std::ops::Range;

use lapse_ledger::Patience;
use lapse_planner::statements::StepRows;
use lapse_rulebook::{Tid, Values};

use super::batch::Batches;
use crate::turn::Halt;

const MOST_STRETCHES: usize = 4096;

/// It only saves time. The verdict finds a row that it has missed.
pub(super) struct Survey {
    /// In order.
    occupied: Vec<Range<usize>>,
}

impl Survey {
    /// `None` if it takes too long, meets a lock, or fails over some row.
    pub(super) async fn of(
        batches: Batches<'_>,
        pages: Range<usize>,
    ) -> Result<Option<Self>, Halt> {
        let Batches { turn, plan, step, values } = batches;
        let length = pages.len().div_ceil(MOST_STRETCHES).max(1);
        let starts =
            Vec::from_iter(pages.clone().step_by(length).map(|page| Tid::before(page as u32)));
        let mut tx = turn.ledger.begin(Patience::Short).await?;
        let query = StepRows::new(plan, step, &turn.rulebook.holds(&mut tx).await?).stretches();
        let values = Values { stretches: Some(&starts), ..values };
        let found = tx.in_savepoint(async |tx| values.all::<(i32,)>(tx, &query).await).await?;
        tx.commit().await?;
        let stretch = |(place,): (i32,)| {
            let start = pages.start + place as usize * length;
            start..start + length
        };
        match found.map_err(Halt::from) {
            Ok(places) => Ok(Some(Self { occupied: places.into_iter().map(stretch).collect() })),
            Err(halt) if halt.is_about_rows() => Ok(None),
            Err(halt) => Err(halt),
        }
    }

    /// The first page from this one on that may have rows.
    pub(super) fn next_from(&self, page: usize) -> Option<usize> {
        let passed = self.occupied.partition_point(|stretch| stretch.end <= page);
        self.occupied.get(passed).map(|stretch| stretch.start.max(page))
    }
}
