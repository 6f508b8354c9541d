//! Which rows of a subject are left, and why. The subject's id is in `$ids`.

use lapse_events::SubjectKind;
use lapse_planner::model::{DatasetId, OrphanKind, Span};
use lapse_planner::rules::{
    CleanupOwner, Coverage, Deletion, Holds, LineageTest, Shapes, Targets, Walk,
};
use lapse_planner::sql::{Cond, ROW, Statement, literal};
use lapse_planner::statements::{any_of, is_among};
use lapse_policy::Period;

use super::audience::Audience;
use crate::reason::KeepReason;

/// What the erasure of one kind of subject leaves.
pub(crate) struct Remains<'a> {
    kind: SubjectKind,
    erasure: &'a Deletion<'a>,
    holds: &'a Holds<'a>,
    shapes: Shapes,
}

impl<'a> Remains<'a> {
    pub(crate) fn new(kind: SubjectKind, erasure: &'a Deletion, holds: &'a Holds) -> Self {
        Self { kind, erasure, holds, shapes: Shapes::Known([(erasure.top, None)].into()) }
    }

    /// For each reason, selects its code, the number of rows, and when the last of them may go, if that is known.
    pub(super) fn by_reason(&self, id: DatasetId, audience: &dyn Audience) -> Option<Statement> {
        let dataset = &self.erasure.model[id];
        let ways = Some(self.in_scope(id).selections(ROW)).filter(|ways| !ways.is_empty())?;
        let period = match &dataset.delete_after {
            Some(Span::Fixed(period)) => *period,
            Some(Span::Setting(_, setting)) => setting.default.0.map(|_| setting.max),
            None => None,
        };
        // Until the row meets its `expire_if`, nobody can say when it goes.
        let is_known = Cond::all(period.map(|_| dataset.may_expire(ROW)));
        let end = |period: Period| format!("max(clock) + interval '{period}', ");
        let own_reasons = [KeepReason::Policy, KeepReason::Floor, KeepReason::Immutable];
        let own_reasons = own_reasons.map(|reason| literal(&reason.code())).join(", ");
        Some(Statement::new(format!(
            "SELECT reason, count(*), CASE WHEN bool_and(isfinite(clock) IS TRUE) THEN greatest({}NULL::timestamp) END\n\
             FROM (SELECT {}, CASE WHEN {is_known} THEN {} END, {} FROM {} {ROW} WHERE {}) found (reason, clock, is_seen)\n\
             WHERE is_seen OR reason IN ({own_reasons}) GROUP BY 1 ORDER BY 1",
            String::from_iter(period.into_iter().chain(dataset.floor).map(end)),
            self.reason(id),
            dataset.clock.start(ROW),
            audience.may_see_shell(&self.holds.periods, id).is_true(),
            dataset.table.sql(),
            is_among(&any_of(dataset, ways)).and(audience.may_see(id))
        )))
    }

    /// The subject's rows, whether or not its erasure takes them.
    pub(crate) fn in_scope(&self, id: DatasetId) -> Walk<'_, Coverage<'_>> {
        let model = self.erasure.model;
        let scope = Coverage::new(model, &self.shapes, Targets::Given);
        let scope = scope.by_lineage(&self.holds.orphan_kinds, LineageTest::IsOf(self.kind));
        if model[id].is_credential { scope.passed_through(id) } else { scope.covered(id) }
    }

    /// The code of the [`KeepReason`] of a row that is in scope.
    pub(crate) fn reason(&self, id: DatasetId) -> String {
        let Self { kind, erasure, holds, .. } = *self;
        let (model, periods) = (erasure.model, &holds.periods);
        let weak = model[id].links.iter().filter(|link| !model[**link].on_delete.owns());
        let loses =
            Cond::any(weak.map(|link| erasure.rows_losing(*link, periods).test_from_goals(ROW)));
        let history = holds.orphan_kinds.iter().filter(|own| matches!(own, OrphanKind::History(_)));
        let cleanup = |own: &OrphanKind| {
            Deletion::of_orphans(model, model.dataset_of(*own), CleanupOwner::Rehearsal(kind))
        };
        let all = history.map(cleanup).chain(erasure.with_follow_ups(id));
        let goes =
            Cond::any(all.map(|deletion| deletion.rows_of(id, periods).test_from_goals(ROW)));
        let cases = [
            (periods.may_touch(id, ROW).not(), KeepReason::of_retained(&model[id])),
            (Cond::any([goes.clone(), loses]).not(), KeepReason::Policy),
            (holds.cover_or_pin(id, ROW), KeepReason::Hold),
            (goes.and(model.has_child(&model[id].children, ROW)).not(), KeepReason::Pending),
            (model.is_empty_shell(id, ROW), KeepReason::Shell),
        ];
        let cases = cases.map(|(test, reason)| format!("WHEN {test} THEN '{}'", reason.code()));
        format!("CASE {} ELSE '{}' END", cases.join("\n"), KeepReason::Referenced.code())
    }
}
