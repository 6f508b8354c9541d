//! The partitions that can go whole.

use crate::model::Span;
use crate::plan::{Plan, Rows, Step};
use crate::sql::{Destructive, Footprint, Now, Statement, literal};

/// Where the policy opts in: selects the name of each partition whose whole range is past
/// the period, and that Lapse may drop. A subscriber would never hear of a drop.
pub fn expired_partitions(plan: &Plan, step: &Step) -> Option<Statement> {
    let dataset = Some(&plan.model[step.dataset]).filter(|dataset| dataset.drops_partitions)?;
    let period = match dataset.delete_after.as_ref()? {
        Span::Fixed(period) => *period,
        Span::Setting(_, setting) => setting.default.0,
    }?;
    let [clock] = Vec::from_iter(dataset.clock.columns())[..] else { return None };
    let is_past = match dataset.clock.from_year_end {
        true => format!("<= date_trunc('year', {Now} - interval '{period}')"),
        false => format!("+ interval '{period}' <= {Now}"),
    };
    if step.rows != Rows::Expired || !plan.takes_pages(step) || dataset.has_objects() {
        return None;
    }
    Some(Statement(format!(
        r"SELECT c.oid::regclass::text
FROM pg_inherits i JOIN pg_class c ON c.oid = inhrelid
JOIN pg_partitioned_table p ON partrelid = inhparent AND partstrat = 'r' AND partnatts = 1
JOIN pg_attribute a ON attrelid = inhparent AND attnum = partattrs[0]
WHERE inhparent = {} AND attname = {} AND relkind = 'r' AND pg_has_role(relowner, 'USAGE')
AND NOT EXISTS (SELECT FROM pg_publication_tables
                WHERE format('%I.%I', schemaname, tablename)::regclass IN (c.oid, inhparent))
AND CASE WHEN atttypid IN ('timestamptz'::regtype, 'timestamp'::regtype, 'date'::regtype)
         THEN substring(pg_get_expr(relpartbound, c.oid) FROM ' TO [(]''(.*)''[)]$')::timestamp {is_past} END",
        dataset.table.oid,
        literal(clock)
    )))
}

/// `name` is one that [`expired_partitions`] selected.
pub fn drop_partition(name: &str) -> Destructive {
    Destructive::new(Statement(format!("DROP TABLE {name}")), Footprint::default())
}
