//! Foresees which owned parents lose their last owners, and what goes with them.

use lapse_planner::inspection::{Outlook, Parting};
use lapse_planner::{Claimant, Plan};
use lapse_rulebook::{Address, Error, Values};

use super::{DryRun, Owned, ROWS_PER_QUERY};

impl DryRun<'_> {
    /// Notes the parents that these rows no longer keep.
    pub(super) async fn let_go(
        &mut self,
        plan: &Plan<'_>,
        (dataset, parting): (&str, Parting),
        rows: &[Address],
    ) -> Result<(), Error> {
        for pointer in Outlook::new(plan, &self.holds).pointers(dataset, parting) {
            for rows in rows.chunks(ROWS_PER_QUERY) {
                for (oid, tid, above, parent, kept_it) in
                    Values::default().of_batch(rows).all(self.tx, &pointer.sql).await?
                {
                    let (row, parent) = (Address::new(oid, tid), Address::new(above, parent));
                    let owned: &mut Owned = self.owned.entry(parent).or_default();
                    owned.lost.extend(bool::then_some(kept_it, (pointer.link, row)));
                    owned.has_lost_owner |= pointer.owns;
                    self.cut.extend(
                        (!pointer.stays && parting != Parting::Deleted).then_some((row, parent)),
                    );
                    self.in_question.entry(pointer.dataset).or_default().insert(parent);
                }
            }
        }
        Ok(())
    }

    /// Takes those of them that nothing keeps any more.
    pub(super) async fn take_parents(&mut self, claimant: Claimant) -> Result<(), Error> {
        while let Some((dataset, rows)) = self.in_question.pop_first() {
            let (plan, mut top) = (self.rulebook.follow_up(dataset, claimant)?, Vec::new());
            let query = Outlook::new(&plan, &self.holds).claims();
            let rows = Vec::from_iter(
                rows.into_iter()
                    .filter(|row| !self.deleted.contains(row) && !self.shells.contains(row)),
            );
            for rows in rows.chunks(ROWS_PER_QUERY) {
                for found in Values::new(self.now, &[]).of_batch(rows).all(self.tx, &query).await? {
                    let (oid, tid, claims, is_loose, may_touch, is_held): (
                        _,
                        _,
                        i64,
                        bool,
                        bool,
                        bool,
                    ) = found;
                    let owned = &self.owned[&Address::new(oid, tid)];
                    match owned.lost.len() as i64 == claims && (is_loose || owned.has_lost_owner) {
                        true if may_touch => top.push((Address::new(oid, tid), is_held)),
                        true => self.keep(plan.top(), self.why_untouched(plan.top()), 1),
                        false => {}
                    }
                }
            }
            self.follow(&plan, Values::new(self.now, &[]), top).await?;
        }
        Ok(())
    }
}
