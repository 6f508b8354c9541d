//! Which of the subjects that were erased long ago a sweep has to look at.

use lapse_policy::OnDelete;

use crate::model::{IdValue, LISTED, Link};
use crate::plan::{Plan, Step};
use crate::sql::{Cond, Limit, ROW, Row, RowId, Statement, indented};

/// Selects the first `$limit` erased subjects after `$rowid` that have no shell, and whose id some row has. A sweep finds
/// nothing for any other, since each of its chains ends in the subject's own row or in a link with its id, and a link with a
/// foreign key needs that row.
pub fn named_though_erased(plan: &Plan) -> Option<Statement> {
    let (model, kind, root) = (plan.model, plan.subjects()?, &plan.model[plan.deletion.top]);
    let changed = plan.steps().iter().flat_map(Step::parts).map(|step| step.dataset);
    let passed = model.spread(changed, |id| model.links_of(id).map(|link| link.parent));
    let dangles = |link: &&Link| {
        passed[link.child.0]
            && link.has_ids()
            && !link.is_enforced
            && link.on_delete != OnDelete::Keep
    };
    let select = |rows: String, id: IdValue| {
        let is_named =
            Cond::Exists(format!("SELECT FROM {rows} WHERE {}", id.is_subject(Row::Named("s"))));
        format!(
            "SELECT s.id FROM lapse.subjects s WHERE s.kind = '{kind}' AND s.state = 'erased' AND NOT s.has_shell\nAND {is_named}"
        )
    };
    let mut selects = vec![select(format!("{} {ROW}", root.table.sql()), root.id_value(ROW)?)];
    for link in model.links_into(plan.deletion.top).filter(dangles) {
        let table = model[link.child].table.sql();
        selects.push(match &link.element {
            Some(element) => select(
                format!("{table} {ROW}, LATERAL {} {LISTED}", link.elements(ROW)),
                element.parent_id(LISTED)?,
            ),
            None => select(format!("{table} {ROW}"), link.parent_id(ROW)?),
        });
    }
    // Seeing the order and the limit, PostgreSQL would walk through the whole ledger.
    let all = indented(&(Statement::union(selects)?.0 + "\nOFFSET 0"));
    Some(Statement(format!(
        "SELECT DISTINCT id FROM ({all}) named WHERE id > ({RowId})[1] ORDER BY id LIMIT {Limit}"
    )))
}
