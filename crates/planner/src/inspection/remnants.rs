//! What is left of an account or workspace, and why.

use lapse_events::SubjectKind;
use lapse_policy::Period;

use crate::model::{DatasetId, End, Model, Span};
use crate::rules::{Cause, Claimant, Coverage, Deletion, Holds, Recall, Shapes, Targets, Walk};
use crate::sql::{Cond, ROW, Statement, indented};
use crate::statements::select;

/// A query on one dataset.
pub struct Remnant {
    pub dataset: String,
    /// For each reason, selects its name, the number of rows, and when the last may go in UTC, if
    /// that is known. The reasons are `immutable`, `floor`, `policy`, `hold`, `shell`, `referenced`
    /// and `pending`.
    pub sql: Statement,
}

impl Model {
    pub fn remnants(&self, kind: SubjectKind, holds: &Holds) -> Vec<Remnant> {
        let Some(root) = self.root(kind) else { return Vec::new() };
        let (shapes, deletion) =
            (Shapes::Known([(root, None)].into()), Deletion::new(self, root, Cause::Erasure(kind)));
        let remnant = |id: DatasetId| {
            let (dataset, reason) = (&self[id], self.why_left(id, &deletion, holds));
            let selects = Vec::from_iter(
                self.in_scope(id, kind, (&shapes, holds))
                    .selections(ROW)
                    .into_iter()
                    .map(|rows| select(dataset, rows)),
            );
            let period = match &dataset.delete_after {
                Some(Span::Fixed(period)) => *period,
                Some(Span::Setting(_, setting)) => setting.default.0.map(|_| setting.max),
                None => None,
            };
            let end = |period: Period| format!("max(clock) + interval '{period}'");
            let mut ends: Vec<_> = period.into_iter().chain(dataset.floor).map(end).collect();
            ends.push("NULL::timestamp".to_owned());
            let sql = format!(
                "SELECT reason, count(*), CASE WHEN bool_and(isfinite(clock) IS TRUE) THEN greatest({}) END\n\
                 FROM ({}) found (reason, clock) GROUP BY 1 ORDER BY 1",
                ends.join(", "),
                indented(&format!(
                    "SELECT {reason}, {} FROM {} {ROW} WHERE ({}) IN ({})",
                    dataset.clock.start(ROW),
                    dataset.table.sql(),
                    ROW.address(),
                    indented(&selects.join("\nUNION\n"))
                ))
            );
            let sql = Statement(sql);
            (!selects.is_empty()).then(|| Remnant { dataset: dataset.name.clone(), sql })
        };
        self.ids().filter_map(remnant).collect()
    }

    /// The rows of the subject in `$ids`, whether or not its erasure takes them.
    pub(super) fn in_scope<'a>(
        &'a self,
        id: DatasetId,
        kind: SubjectKind,
        (shapes, holds): (&'a Shapes, &'a Holds),
    ) -> Walk<'a, Coverage<'a>> {
        let scope =
            Coverage::new(self, shapes, Targets::Given).recalling(&holds.ends, Recall::IsOf(kind));
        if self[id].is_credential { scope.passed_through(id) } else { scope.covered(id) }
    }

    /// For one of those: one of the reasons of a [`Remnant`].
    pub(super) fn why_left(&self, id: DatasetId, deletion: &Deletion, holds: &Holds) -> String {
        let (dataset, periods) = (&self[id], &holds.periods);
        let weak = dataset.links.iter().filter(|link| !self[**link].on_delete.owns());
        let loses =
            Cond::any(weak.map(|link| deletion.rows_losing(*link, periods).test_from_goals(ROW)));
        let history = holds
            .ends
            .iter()
            .filter(|end| matches!(end, End::History(_)))
            .map(|end| self.dataset_of(*end));
        let history =
            history.zip(deletion.cause.subjects().into_iter().cycle()).map(|(top, kind)| {
                Deletion::of_loose_ends(self, top, Claimant::Rehearsal(kind))
                    .rows_of(id, periods)
                    .test_from_goals(ROW)
            });
        let goes = Cond::any(history.chain([deletion.takes_in_the_end(id, periods, ROW)]));
        format!(
            "CASE WHEN {} THEN '{}'\nWHEN {} THEN 'policy'\nWHEN {} THEN 'hold'\nWHEN {} THEN 'pending'\nWHEN {} THEN 'shell' ELSE 'referenced' END",
            periods.may_touch(id, ROW).not(),
            if dataset.immutable { "immutable" } else { "floor" },
            Cond::any([goes.clone(), loses]).not(),
            holds.cover_or_pin(id, ROW),
            goes.and(self.has_child(&dataset.children, ROW)).not(),
            self.is_empty_shell(id, ROW)
        )
    }
}
