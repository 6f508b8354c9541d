//! Decides whether a step is worth cutting into ranges, and of what.

use lapse_ledger::{Fault, Patience, Tx};
use lapse_planner::Statement;
use lapse_planner::statements::{StepRows, splits_by_subject, takes_subjects};
use lapse_rulebook::Values;
use serde_json::Value;

use super::batch::{Batches, MOST_ROWS_PER_PAGE};
use super::extent::Extent;
use crate::turn::{Halt, Pacer, Place};

/// With fewer candidates on the average page, an index is quicker than reading every page.
const DENSE_ROWS_PER_PAGE: f64 = 4.0;
/// So many candidates must be there, whatever the estimate says.
const SAMPLE_ROWS: usize = 1000;
pub(super) const FIRST_ROWS: usize = 1000;
const FIRST_PARENTS: usize = 500;
/// A table smaller than this is not worth asking about.
const FEWEST_PAGES: u32 = 32;
/// PostgreSQL copies each deleted row for the guard's trigger. Beyond this many pages the copies grow costly, and
/// then spill to disk. By default so few pages also need no count.
const GUARDED_PAGES: i64 = 170;
/// Bounds a batch whose rows are not known beforehand.
const ROWS_PER_MILLISECOND: usize = 500;
/// If one subject's rows cost more than this share of all theirs, no index leads to them.
const MOST_COST_OF_ONE: f64 = 0.5;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Along {
    Pages,
    Subjects,
    Parents,
}

/// The sizes are in pages, subjects or parents.
pub(super) struct Cut {
    pub(super) along: Along,
    pub(super) first: usize,
    pub(super) most: usize,
    pub(super) end: usize,
    /// Set if a range's rows can go without being found first, to the most of them in one batch.
    pub(super) most_at_once: Option<usize>,
}

impl Cut {
    /// `None` if one query should find all the step's rows.
    pub(super) async fn of(batches: Batches<'_>, place: Place) -> Result<Option<Self>, Halt> {
        let Batches { turn, plan, step, values } = batches;
        // What a first pass has left is found row by row.
        let most_at_once = most_in_a_set(&turn.pacer)
            .filter(|_| turn.retries() && !turn.journal.checkpoint().is_repeat);
        let ids = values.ids.unwrap_or_default();
        let below = |along, first, end: usize| Self {
            along,
            first,
            most: end.max(1),
            end,
            most_at_once: most_at_once.filter(|_| takes_subjects(plan, step)),
        };
        if plan.has_expiring_parents() {
            // Each statement looks below all its parents for a reason to keep them.
            let parents = values.parents.unwrap_or_default().len();
            return Ok(Some(below(Along::Parents, FIRST_PARENTS, parents)));
        }
        // Each page may have rows of all the subjects, whose counts each batch would have to write.
        let may_split = ids.len() > 1 && splits_by_subject(plan, step);
        let has_way = may_split || plan.takes_pages(step);
        let (has_begun, is_small) = (place.offset.is_some(), plan.pages(step) < FEWEST_PAGES);
        if most_at_once.is_none() || !has_way || is_small || place.is_being_listed() {
            return Ok(None);
        }

        let mut tx = turn.ledger.begin(Patience::Short).await?;
        let rows = StepRows::new(plan, step, &turn.rulebook.holds(&mut tx).await?).candidates();
        let (extent, all) = (
            Extent::of(&mut tx, plan, step.dataset).await?,
            estimate(&mut tx, values, &rows).await?,
        );
        let by_subjects = may_split && {
            let one = Values { ids: Some(&ids[..1]), ..values };
            estimate(&mut tx, one, &rows).await?.cost <= all.cost * MOST_COST_OF_ONE
        };
        let is_dense = all.rows >= extent.all_pages as f64 * DENSE_ROWS_PER_PAGE;
        let by_pages = plan.takes_pages(step) && (is_dense || has_begun);
        if !by_subjects && !by_pages {
            return Ok(tx.commit().await.map(|()| None)?);
        } else if has_begun {
            tx.commit().await?;
        } else if !has_sample(tx, values, &rows).await? {
            return Ok(None);
        }
        if by_subjects {
            return Ok(Some(below(Along::Subjects, 1, ids.len())));
        }
        let rows_per_page = extent.rows_per_page.unwrap_or(MOST_ROWS_PER_PAGE as f64).max(1.0);
        let pages_for = |rows: usize| ((rows as f64 / rows_per_page) as usize).max(1);
        // A margin, so that few batches turn out too large.
        let (first, most) = (pages_for(FIRST_ROWS), pages_for(turn.pacer.most_rows * 9 / 10));
        let most = match plan.model[step.dataset].table.is_guarded {
            true => {
                most.min((GUARDED_PAGES * extent.longest / extent.all_pages.max(1)).max(1) as usize)
            }
            false => most,
        };
        let end = extent.longest as usize;
        Ok(Some(Self { along: Along::Pages, first, most, end, most_at_once }))
    }
}

/// `None` if the pace allows no batch that doesn't know its rows beforehand, as a cap doesn't.
fn most_in_a_set(Pacer { pace, most_rows, .. }: &Pacer<'_>) -> Option<usize> {
    let limit = (pace.batch_time.as_millis() as usize * ROWS_PER_MILLISECOND).min(*most_rows);
    (*most_rows >= MOST_ROWS_PER_PAGE && pace.most_rows_per_second.is_none()).then_some(limit)
}

/// PostgreSQL's estimate for a query.
struct Estimate {
    rows: f64,
    cost: f64,
}

async fn estimate(tx: &mut Tx, values: Values<'_>, rows: &Statement) -> Result<Estimate, Halt> {
    let (explained,): (Value,) =
        values.one(tx, &rows.between("EXPLAIN (FORMAT JSON) ", "")).await?;
    let figure = |name| explained[0]["Plan"][name].as_f64().unwrap_or(0.0);
    Ok(Estimate { rows: figure("Plan Rows"), cost: figure("Total Cost") })
}

/// The estimate may be from before a purge.
async fn has_sample(mut tx: Tx, values: Values<'_>, rows: &Statement) -> Result<bool, Halt> {
    let sample = rows.between("SELECT count(*) FROM (", &format!(" LIMIT {SAMPLE_ROWS}) sample"));
    match values.count(&mut tx, &sample).await {
        Ok(rows) => Ok(tx.commit().await.map(|()| rows == SAMPLE_ROWS as i64)?),
        Err(error) if error.is_about_rows() && error.fault != Fault::Contention => Ok(false),
        Err(error) => Err(error.into()),
    }
}
