//! Foresees which owned parents lose their last owners, and what goes with them.

use lapse_planner::model::{DatasetId, LinkId, Model, ORPHAN, OrphanKind};
use lapse_planner::sql::{Cond, ROW, Statement};
use lapse_planner::statements::is_listed;
use lapse_planner::{CleanupOwner, Holds, Plan};
use lapse_rulebook::{Error, RowAddress, Values};
use lapse_witness::KeepReason;

use super::queries::{RowFate, lost_links};
use super::{DryRun, Owned, ROWS_PER_QUERY};

impl DryRun<'_> {
    /// Notes the parents that these rows no longer keep.
    pub(super) async fn let_go(
        &mut self,
        plan: &Plan<'_>,
        values: Values<'_>,
        dataset: DatasetId,
        fate: RowFate,
        rows: &[RowAddress],
    ) -> Result<(), Error> {
        let model = plan.model;
        for id in lost_links(plan, dataset, fate) {
            let query = parents(
                &self.holds,
                id,
                plan.subjects().map_or(CleanupOwner::Job, CleanupOwner::Rehearsal),
            );
            let is_cut = fate == RowFate::Anonymized
                || fate == RowFate::Shell && model.is_cleared_in_shell(id);
            for rows in rows.chunks(ROWS_PER_QUERY) {
                for found in values.of_batch(rows).all(self.tx, &query).await? {
                    let (oid, tid, above, parent, kept_it, is_claimed): (_, _, _, _, bool, bool) =
                        found;
                    let (row, parent) = (RowAddress::new(oid, tid), RowAddress::new(above, parent));
                    let owned = self.owned.entry(parent).or_default();
                    owned.lost.extend(kept_it.then_some((id, row)));
                    owned.has_lost_owner |= model[id].owns_parent && !is_claimed;
                    self.cut.extend(is_cut.then_some((row, parent)));
                    self.in_question.entry(model[id].parent).or_default().insert(parent);
                }
            }
        }
        Ok(())
    }

    /// Takes the noted parents that nothing keeps any more.
    pub(super) async fn take_parents(
        &mut self,
        owner: CleanupOwner,
        subjects: &[String],
    ) -> Result<(), Error> {
        let values = Values::new(self.now, subjects);
        while let Some((dataset, mut rows)) = self.in_question.pop_first() {
            let plan = self.rulebook.follow_up(dataset.0, owner)?;
            let query = claims(plan.model, dataset, &self.holds, owner);
            let mut top = Vec::new();
            rows.retain(|row| !self.deleted.contains(row) && !self.shells.contains(row));
            for rows in Vec::from_iter(rows).chunks(ROWS_PER_QUERY) {
                let found =
                    values.of_batch(rows).all::<(_, _, i64, _, _, _)>(self.tx, &query).await?;
                for (oid, tid, claims, is_orphan, may_touch, is_held) in found {
                    let row = RowAddress::new(oid, tid);
                    let Owned { lost, has_lost_owner } = &self.owned[&row];
                    let is_free = lost.len() as i64 == claims && (is_orphan || *has_lost_owner);
                    if is_free && may_touch {
                        top.push((row, is_held));
                    } else if is_free {
                        self.keep(plan.top(), KeepReason::of_retained(&plan.model[dataset]), 1);
                    }
                }
            }
            self.follow(&plan, values, top).await?;
        }
        Ok(())
    }
}

/// Selects the address of each row in `$batch`, its parent's, whether it has kept that parent whole until now, and whether
/// somebody else has a claim on the parent. The shell of an earlier erasure has not kept it.
fn parents(holds: &Holds, id: LinkId, owner: CleanupOwner) -> Statement {
    let (model, above) = (holds.periods.model, ROW.next());
    let (link, names) = (&model[id], model.owner_names(model[id].child, ROW, Some(id)));
    let [own, other] = [link.child, link.parent].map(|id| model[id].table.sql());
    Statement::new(format!(
        "SELECT {}, {}, {}, {} FROM {own} {ROW} JOIN {other} {above} ON {}\nWHERE {}",
        ROW.address(),
        above.address(),
        model.is_erased_owner(id, ROW).not().is_true(),
        holds.periods.is_claimed(link.parent, above, &names, owner).is_true(),
        link.joins(ROW, above),
        is_listed(ROW)
    ))
}

/// For each owned row in `$batch`: selects its address, how many rows keep it whole, whether it has lost its last owner
/// already, whether it is past its floor, and whether it is held.
fn claims(model: &Model, id: DatasetId, holds: &Holds, owner: CleanupOwner) -> Statement {
    let below = ROW.next();
    let is_free = holds.periods.is_claimed(id, ROW, &format!("{ORPHAN}.owners"), owner).not();
    let count = |link: LinkId| {
        let table = model[model[link].child].table.sql();
        let keeps = model[link].joins(below, ROW).and(model.is_erased_owner(link, below).not());
        format!(" + (SELECT count(*) FROM {table} {below} WHERE {keeps})")
    };
    Statement::new(format!(
        "SELECT {}, 0::bigint{}, {}, {}, {} FROM {} {ROW}\nWHERE {}",
        ROW.address(),
        String::from_iter(model.claims_on(id).into_iter().map(count)),
        Cond::any(model.is_orphan(OrphanKind::Parent(id), ROW, &is_free)).is_true(),
        holds.periods.may_touch(id, ROW).is_true(),
        holds.cover(id, ROW).is_true(),
        model[id].table.sql(),
        is_listed(ROW)
    ))
}
