//! A step below expired parents. Each statement looks below all its parents for a reason to keep them, so lanes take the
//! chunk's parents a range at a time.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Instant;

use lapse_planner::statements::takes_subjects;
use lapse_rulebook::Scan;

use super::batch::{Batches, Rows};
use super::listed::{self, row_by_row};
use super::ranges::{gives_way, most_in_a_set};
use crate::turn::{Halt, Place, Sizer};

const FIRST_PARENTS: usize = 1000;

struct Families<'a> {
    batches: Batches<'a>,
    place: Place,
    /// Set if a range's rows can go without being found first.
    most_at_once: Option<usize>,
    /// With one lane and ranges of one size, a turn goes on exactly where the last one stopped.
    is_exact: bool,
    parents: Sizer,
    rows: Sizer,
    next: AtomicUsize,
}

pub(super) async fn take(batches: Batches<'_>, place: Place) -> Result<(), Halt> {
    let (Batches { turn, plan, step, values }, pacer) = (batches, &batches.turn.pacer);
    let is_exact = turn.journal.checkpoint().is_repeat || values.parents.len() <= FIRST_PARENTS;
    let families = Families {
        batches,
        place,
        most_at_once: most_in_a_set(pacer)
            .filter(|_| takes_subjects(plan, step) && !turn.journal.checkpoint().is_repeat),
        is_exact,
        parents: Sizer::new(pacer.pace, FIRST_PARENTS, values.parents.len().max(1)),
        rows: listed::sizer(batches),
        next: (place.offset.unwrap_or(0) as usize).into(),
    };
    pacer.in_lanes(!is_exact, || families.lane()).await
}

impl Families<'_> {
    async fn lane(&self) -> Result<(), Halt> {
        let (all, turn) = (self.batches.values.parents, self.batches.turn);
        loop {
            let size = self.parents.size();
            let start = self.next.fetch_add(size, Ordering::Relaxed);
            if start >= all.len() {
                return Ok(());
            }
            turn.pacer.yield_if_due()?;
            let (mut batches, end, began) =
                (self.batches, all.len().min(start + size), Instant::now());
            batches.values.parents = &all[start..end];
            let from = |offset: usize| Place {
                offset: Some(offset as u32),
                scan: Scan::default(),
                ..self.place
            };
            let is_resumed = self.place.offset.unwrap_or(0) as usize == start;
            if !self.at_once(batches).await? {
                let place = if is_resumed {
                    Place { scan: self.place.scan, ..from(start) }
                } else {
                    from(start)
                };
                row_by_row(batches, place, &self.rows, self.is_exact).await?;
            }
            turn.journal.note(|at| at.pass.place = Some(from(end)));
            if !self.is_exact && end - start == size {
                self.parents.note(size, began.elapsed());
            }
        }
    }

    /// False if the rows have to be found, since there is no other way or some of them are locked or refused.
    async fn at_once(&self, batches: Batches<'_>) -> Result<bool, Halt> {
        let Some(limit) = self.most_at_once else { return Ok(false) };
        loop {
            match batches.commit(Rows::Below(limit), None).await {
                Ok(Some(_)) => return Ok(true),
                Ok(None) => batches.turn.pacer.yield_if_due()?,
                Err(halt) if gives_way(&halt) || batches.refusal(&halt).is_some() => {
                    return Ok(false);
                }
                Err(halt) => return Err(halt),
            }
        }
    }
}
