//! The queries of a dry run. A step's own SQL finds a row only once its children have gone, so these
//! follow the plan's links downward instead, with the same conditions.

use lapse_planner::model::{DatasetId, LinkId};
use lapse_planner::rules::{Cause, Holds, kept_alive};
use lapse_planner::sql::{Cond, Ids, ROW, Row, Statement};
use lapse_planner::statements::{count, going, is_among, is_listed, is_pending, prefixed, select};
use lapse_planner::{Action, Plan, Rows};
use lapse_policy::OnDelete;

/// What becomes of a row that points at an owned parent.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum RowFate {
    Deleted,
    Shell,
    Anonymized,
}

/// What a link does to a child whose parent goes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Relation {
    Follows,
    Loses(Action),
    Stays,
}

/// One link into a dataset.
pub(super) struct Branch {
    pub(super) dataset: DatasetId,
    pub(super) relation: Relation,
    /// Whether it is for the rows that no link's `when` covers.
    pub(super) is_for_strays: bool,
    /// For the parents in `$batch`, selects each child's address and its parent's, and whether
    /// the child is past its floor, may go in all else, and has gone in an earlier task.
    pub(super) sql: Statement,
    /// If set, `sql` can't tell whether a child may go, and this selects those in `$batch` that may.
    pub(super) doubt_sql: Option<Statement>,
}

/// Selects the addresses of the rows at the top that go, and whether each is held.
pub(super) fn top(plan: &Plan, holds: &Holds) -> Statement {
    let top = plan.deletion.top;
    let goes = match plan.deletion.cause {
        Cause::Expiry => is_among("TABLE lapse_going"),
        Cause::Orphans(_) => Cond::any(plan.deletion.rows_of(top, &holds.periods).selections(ROW)),
        _ => Cond::any(plan.model[top].id_value(ROW).map(|id| id.is_among(Ids))),
    };
    let (table, held) = (plan.model[top].table.sql(), holds.cover(top, ROW).is_true());
    let sql = format!("SELECT {}, {held} FROM {table} {ROW} WHERE {goes}", ROW.address());
    prefixed(&going(plan, holds, false), &sql)
}

/// Counts the rows at the top that are due and stay: those protected, and those with a child that
/// is not due.
pub(super) fn spared(plan: &Plan, holds: &Holds) -> Statement {
    let (top, periods) = (plan.deletion.top, &holds.periods);
    let (is_due, has_young_child) = match plan.deletion.cause {
        Cause::Expiry => (periods.is_due(top, ROW), kept_alive(periods, top).test(ROW)),
        _ => {
            let is_pending = plan.model[top].is_anonymized(ROW).not();
            (periods.is_due_for_anonymizing(top, ROW).and(is_pending), Cond::FALSE)
        }
    };
    Statement::new(format!(
        "SELECT count(*) FILTER (WHERE held), count(*) FILTER (WHERE NOT held AND other)\n\
         FROM (SELECT {}, {} FROM {} {ROW} WHERE {is_due}) found (held, other)",
        holds.cover_or_pin(top, ROW).is_true(),
        has_young_child.is_true(),
        plan.model[top].table.sql()
    ))
}

/// `purged` are the childless datasets whose due rows an earlier task of the job has taken.
pub(super) fn branches(
    plan: &Plan,
    holds: &Holds,
    id: DatasetId,
    purged: &[DatasetId],
) -> Vec<Branch> {
    let (model, deletion, periods) = (plan.model, &plan.deletion, &holds.periods);
    let above = Row::Named("parent");
    // The children that a link treats otherwise: another workspace's only lose it, and records stay.
    let exception =
        |link| Cond::any([deletion.only_detaches(link, ROW), deletion.keeps_record(link, ROW)]);
    let branch = |link_id: LinkId, is_exception: bool| {
        let link = &model[link_id];
        let child = link.child;
        let relation = match link.on_delete {
            OnDelete::Delete if deletion.passes_down(link_id) && !is_exception => Relation::Follows,
            OnDelete::Anonymize if !is_exception => Relation::Loses(Action::Anonymize),
            OnDelete::Anonymize | OnDelete::Detach => Relation::Loses(Action::Detach),
            _ => Relation::Stays,
        };
        let may_follow = relation == Relation::Follows;
        let follows = Cond::any(may_follow.then(|| deletion.follows(child, periods, ROW)));
        // A row whose own chain leads to a parent that goes is in that parent's workspace.
        let is_own_way = model.has_workspace_only_by(link_id);

        let may_touch = periods.may_touch(child, ROW);
        let is_in_doubt = may_follow && follows != may_touch && follows != Cond::TRUE;
        let listed = |test| Statement::new(select(&model[child], is_listed(ROW).and(test)));
        let (follows, doubt_sql) = match deletion.cause {
            _ if !is_in_doubt => (follows, None),
            Cause::Erasure(_) | Cause::Sweep(_) if is_own_way => (may_touch.clone(), None),
            _ => (Cond::FALSE, Some(listed(follows))),
        };
        let is_due = || periods.is_due(child, ROW).and(holds.cover(child, ROW).not());
        let is_gone = purged.contains(&child).then(is_due);
        let tests = [may_touch, follows, Cond::any(is_gone)].map(|test| test.is_true()).join(", ");
        let (own, other) = (model[child].table.sql(), model[id].table.sql());
        let joins = link.joins(ROW, above);
        let is_meant = (if is_exception { exception(link_id) } else { exception(link_id).not() })
            .and(deletion.spares(link, ROW, above).not());
        // The subject's own row may have gone already.
        let goes_by_id = deletion.holds_subject_id(link_id) && deletion.links_up(id).is_empty();
        let (join, is_theirs) = match link.parent_id(ROW).filter(|_| goes_by_id) {
            Some(id) => (format!("{own} {ROW} LEFT JOIN {other} {above}"), id.is_among(Ids)),
            None => (format!("{other} {above} JOIN {own} {ROW}"), is_listed(above)),
        };
        let rows = format!("{join} ON {joins}\nWHERE {}", is_theirs.and(is_meant));
        let addresses = [ROW, above].map(Row::address).join(", ");
        let sql = Statement::new(format!("SELECT {addresses}, {tests}\nFROM {rows}"));
        Branch { dataset: child, relation, is_for_strays: link.is_for_strays(), sql, doubt_sql }
    };
    let links = model[id].children.iter().copied();
    let with_exception = links.clone().filter(|link| exception(*link) != Cond::FALSE);
    links
        .map(|link| branch(link, false))
        .chain(with_exception.map(|link| branch(link, true)))
        .collect()
}

/// Counts those of the shells in `$batch` that would be anonymized.
pub(super) fn shells(plan: &Plan, id: DatasetId) -> Statement {
    let step = plan.steps().iter().find(|step| step.dataset == id && step.rows == Rows::Shells);
    count(&plan.model[id], is_listed(ROW).and(Cond::any(step.map(|step| is_pending(plan, step)))))
}

/// The links by which rows with this fate no longer keep an owned parent whole.
pub(super) fn lost_links(plan: &Plan, dataset: DatasetId, fate: RowFate) -> Vec<LinkId> {
    let model = plan.model;
    let rewritten = model[dataset].rewrite.iter().map(|rule| &rule.column.name);
    let is_lost = |id: &LinkId| {
        let link = &model[*id];
        let lets_go = match fate {
            RowFate::Deleted => true,
            RowFate::Shell => {
                link.owns_parent && (model.is_cleared_in_shell(*id) || plan.subjects().is_some())
            }
            RowFate::Anonymized => rewritten.clone().any(|name| link.has_column(name)),
        };
        lets_go && model.is_owned(link.parent) && model.claims_on(link.parent).contains(id)
    };
    model[dataset].links.iter().copied().filter(is_lost).collect()
}
