//! Takes a step a range at a time: of its table's pages, of the chunk's subjects, or of its expired parents. Where it
//! can, a range goes in one statement, since finding the rows first would cost more than deleting them.

use std::ops::Range;
use std::time::Instant;

use lapse_rulebook::Scan;
use parking_lot::Mutex;
use tokio::sync::OnceCell;

use super::batch::{Batches, Done, Rows};
use super::culprits::passes_over_rows;
use super::cut::{Along, Cut};
use super::listed::{self, row_by_row};
use super::survey::Survey;
use crate::turn::{Halt, Place, Sizer};

struct Ranges<'a> {
    batches: Batches<'a>,
    cut: Cut,
    from: Place,
    /// Whether several lanes take the ranges. If not, one lane takes ranges of one size, so that a turn goes on exactly where the last one stopped.
    is_shared: bool,
    sizer: Sizer,
    listed: Sizer,
    next: Mutex<usize>,
    survey: OnceCell<Option<Survey>>,
}

/// How a range's one statement has ended.
enum Attempt {
    Done(Done),
    HasMore,
    /// There is no such statement, or some of the rows are locked or refused.
    Failed,
}

/// It may leave any row behind: the verdict finds it.
pub(super) async fn take(batches: Batches<'_>, cut: Cut, from: Place) -> Result<(), Halt> {
    let (journal, pacer) = (&batches.turn.journal, &batches.turn.pacer);
    let ranges = Ranges {
        batches,
        from,
        is_shared: !journal.checkpoint().is_repeat && cut.end > cut.first,
        sizer: Sizer::new(pacer.pace, cut.first, cut.most),
        listed: listed::sizer(batches),
        next: (from.offset.unwrap_or(0) as usize).into(),
        survey: OnceCell::new(),
        cut,
    };
    pacer.in_lanes(ranges.is_shared, || ranges.lane()).await
}

impl Ranges<'_> {
    async fn lane(&self) -> Result<(), Halt> {
        while let Some(mut left) = self.claim() {
            let size = left.len();
            while !left.is_empty() {
                self.batches.turn.pacer.yield_if_due()?;
                let range = left.start..left.end.min(left.start + self.sizer.size());
                let is_whole = range.len() == size && range.end < self.cut.end;
                if self.take_range(&range, is_whole).await? {
                    left.start = range.end;
                }
            }
        }
        Ok(())
    }

    fn claim(&self) -> Option<Range<usize>> {
        let mut next = self.next.lock();
        let start = match self.survey.get() {
            Some(Some(survey)) => survey.next_from(*next)?,
            _ => *next,
        };
        *next = self.cut.end.min(start + self.sizer.size());
        (start < *next).then_some(start..*next)
    }

    /// Rows fall due in runs, so one range of pages with nothing to do is seldom the last. The survey passes the rows
    /// that have gone, which leaves less to do for the verdict.
    async fn look_ahead(&self) -> Result<(), Halt> {
        let ahead = *self.next.lock()..self.cut.end;
        if self.cut.along == Along::Pages && ahead.len() > self.cut.end / 4 {
            self.survey.get_or_try_init(|| Survey::of(self.batches, ahead)).await?;
        }
        Ok(())
    }

    /// False if it has to be taken again, perhaps in parts. Only a whole range tells how large the next should be.
    async fn take_range(&self, range: &Range<usize>, is_whole: bool) -> Result<bool, Halt> {
        let (batches, began) = (self.within(range), Instant::now());
        let took = match self.at_once(batches, range).await? {
            Attempt::Done(Done { took, was_idle }) => {
                if was_idle {
                    self.look_ahead().await?;
                }
                Some(took)
            }
            Attempt::HasMore if range.len() > 1 || self.cut.along != Along::Pages => {
                self.sizer.divide(range.len(), 2);
                return Ok(false);
            }
            _ if self.cut.along == Along::Pages => {
                // A cursor can't be confined to pages, so the next pass has to look for these rows.
                batches.turn.journal.note(|at| at.pass.changed = true);
                None
            }
            _ => {
                let is_resumed = self.from.offset.unwrap_or(0) as usize == range.start;
                let scan = if is_resumed { self.from.scan } else { Scan::default() };
                let from = Place { scan, ..self.place_at(range.start) };
                row_by_row(batches, from, &self.listed, !self.is_shared).await?;
                Some(began.elapsed())
            }
        };
        batches.turn.journal.note(|at| at.pass.place = Some(self.place_at(range.end)));
        if let Some(took) = took.filter(|_| self.is_shared && is_whole) {
            self.sizer.note(range.len(), took);
        }
        Ok(true)
    }

    async fn at_once(&self, batches: Batches<'_>, range: &Range<usize>) -> Result<Attempt, Halt> {
        let Some(limit) = self.cut.most_at_once else { return Ok(Attempt::Failed) };
        let pages = range.start as u32..range.end as u32;
        let rows =
            if self.cut.along == Along::Pages { Rows::Pages(&pages) } else { Rows::Below(limit) };
        match batches.commit(rows, Some(self.place_at(range.start))).await {
            Ok(done) => Ok(done.map_or(Attempt::HasMore, Attempt::Done)),
            Err(halt) if halt.is_lock_or_timeout() => {
                self.sizer.divide(range.len(), 4);
                Ok(Attempt::Failed)
            }
            Err(halt) if halt.is_about_rows() && passes_over_rows(batches.plan) => {
                Ok(Attempt::Failed)
            }
            Err(halt) => Err(halt),
        }
    }

    fn within(&self, range: &Range<usize>) -> Batches<'_> {
        let (mut batches, all) = (self.batches, self.batches.values);
        match self.cut.along {
            Along::Pages => {}
            Along::Subjects => batches.values.ids = all.ids.map(|ids| &ids[range.clone()]),
            Along::Parents => batches.values.parents = all.parents.map(|rows| &rows[range.clone()]),
        }
        batches
    }

    fn place_at(&self, offset: usize) -> Place {
        Place { offset: Some(offset as u32), scan: Scan::default(), ..self.from }
    }
}
