//! What triggers write about the rows that a step deletes or changes. Once those rows have gone or lost their owner, no
//! link leads to their history, so the step notes it as orphan candidates.

use lapse_events::SubjectKind;
use lapse_policy::OnDelete;

use crate::model::{DatasetId, LinkId, Model, ORPHAN, OrphanKind};
use crate::plan::{Action, Plan, Step};
use crate::sql::{Cond, Ids, Limit, ROW, Statement, literal};

/// One link by which a step's triggers could write history.
pub struct History {
    /// The children's table and its partitions.
    pub tables: Vec<u32>,
    /// Whether the parents are deleted, and not changed.
    pub is_of_deleted: bool,
    pub(super) link: LinkId,
}

/// The `written` of a changed row's entry, until [`History::settle`] has run.
pub(super) const UNSETTLED: &str = "'0'::xid";

pub fn histories(plan: &Plan, step: &Step) -> Vec<History> {
    let (model, mut found) = (plan.model, Vec::new());
    // Of the parts of a cycle, only those that delete take notes.
    for part in step.parts().iter().filter(|part| part.action == step.action) {
        let is_of_deleted = match part.action {
            Action::Delete => true,
            Action::Anonymize | Action::Detach => false,
            _ => continue,
        };
        let links = model[part.dataset].children.iter().copied();
        let matters =
            |link: &LinkId| plan.subjects().is_some() || !model.keeps_history(*link, is_of_deleted);
        for link in links.filter(|link| model.is_history_of(*link, is_of_deleted)).filter(matters) {
            let tables = model.child_of(link).table.with_partitions();
            found.push(History { tables, is_of_deleted, link });
        }
    }
    found
}

impl History {
    /// A changed row keeps its other children. So this narrows its entry to those that the transaction has written.
    pub fn settle(&self, plan: &Plan) -> Option<Statement> {
        let (model, orphan) = (plan.model, OrphanKind::History(self.link));
        (!self.is_of_deleted).then(|| {
            Statement(format!(
                "WITH unsettled AS (DELETE FROM lapse.loose_ends {ORPHAN} WHERE {} AND written = {UNSETTLED} RETURNING *)\n\
                 INSERT INTO lapse.loose_ends (dataset, link, key, written, lineage, age, run_id)\n\
                 SELECT {ORPHAN}.dataset, {ORPHAN}.link, {ORPHAN}.key, {ROW}.xmin, {ORPHAN}.lineage, {ORPHAN}.age, {ORPHAN}.run_id\n\
                 FROM unsettled {ORPHAN} JOIN {} {ROW} ON {}\n\
                 WHERE CASE WHEN {ORPHAN}.key IS NOT NULL THEN lapse.is_mine({ROW}.xmin) END",
                model.is_entry_of(orphan),
                model[model.dataset_of(orphan)].table.sql(),
                model.is_entry_for(orphan, ROW),
            ))
        })
    }
}

/// Each forgets up to `$limit` of the guard's notes on rows of which no history is left.
pub fn forget_former_owners(model: &Model) -> Vec<Statement> {
    let is_noted =
        |link: &LinkId| model.can_lose_owner(*link) && model.child_of(*link).fault.is_none();
    let forget = |link: LinkId| {
        let (history, table) = (OrphanKind::History(link), model.child_of(link).table.sql());
        let is_left = Cond::exists(&table, ROW, model.is_entry_for(history, ROW));
        Statement(format!(
            "DELETE FROM lapse.former_owners WHERE ctid = ANY(ARRAY(\n\
             SELECT ctid FROM lapse.former_owners {ORPHAN}\nWHERE {}\nLIMIT {Limit}))",
            model.is_entry_of(history).and(is_left.not())
        ))
    };
    (0..model.links.len()).map(LinkId).filter(is_noted).map(forget).collect()
}

/// Each makes orphan candidates of the history of rows that the subjects in `$ids` had, and that the application has
/// deleted. A row that the erasure might have kept keeps its history, and so does one whose id somebody else has had.
pub fn adopt_former_history(model: &Model, kind: SubjectKind) -> Vec<Statement> {
    let Some(root) = model.root(kind) else { return Vec::new() };
    let reached = model.reach(root, Some(kind));
    let may_be_kept = |id: DatasetId| {
        let above = model.above([id]);
        let keeps = |own: DatasetId| {
            model[own].is_retained()
                || model.links_of(own).any(|link| {
                    link.on_delete == OnDelete::Keep && model[link.parent].kind.is_some()
                })
        };
        model.ids().any(|own| above[own.0] && keeps(own))
    };
    let goes = |link: &LinkId| {
        model.can_lose_owner(*link)
            && reached[model[*link].parent.0]
            && !may_be_kept(model[*link].parent)
    };
    let names = format!(
        "ARRAY(SELECT lapse.name({}, id COLLATE \"default\") FROM lapse.subjects\n\
         WHERE kind = '{kind}' AND id = ANY({Ids}) AND state <> 'erased' AND heir IS NULL AND taken_with IS NULL)",
        literal(&model[root].name)
    );
    let adopt = |link: LinkId| {
        Statement(format!(
            "WITH adopted AS (DELETE FROM lapse.former_owners {ORPHAN} WHERE {} AND owners && {names}\n\
             AND NOT EXISTS (SELECT FROM lapse.former_owners other WHERE NOT other.owners && {names}\n\
             AND (other.dataset, other.link, other.key) = ({ORPHAN}.dataset, {ORPHAN}.link, {ORPHAN}.key)) RETURNING *)\n\
             INSERT INTO lapse.loose_ends (dataset, link, key, lineage, age) SELECT dataset, link, key, lineage, age FROM adopted",
            model.is_entry_of(OrphanKind::History(link))
        ))
    };
    (0..model.links.len()).map(LinkId).filter(goes).map(adopt).collect()
}
