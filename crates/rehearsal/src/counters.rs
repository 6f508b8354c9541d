//! Finds the columns that count a parent's children before the erasure, and no longer do after it.

use std::collections::HashMap;

use lapse_advisor::guesses::counters::{counts, may_count, tallies};
use lapse_ledger::{Limits, Tx};
use lapse_planner::catalog::Column;
use lapse_planner::model::{Link, Model};
use lapse_planner::sql::{Keys, ROW, Statement};
use lapse_planner::statements::{any_of, is_among};
use lapse_policy::Concern;
use lapse_policy::quoting::quoted;
use lapse_rulebook::{Error, Values};
use lapse_witness::Erasure;

use crate::report::{Finding, Report};

/// Of the parents that lose children, and as many others.
const SAMPLE: usize = 100;

/// For each parent's id: how many children it has, and then its columns.
type Tallies = HashMap<String, Vec<Option<i64>>>;

/// The parents of one link, as they were before the erasure.
pub(crate) struct Counters<'a> {
    link: &'a Link,
    columns: Vec<&'a Column>,
    query: Statement,
    before: Tallies,
}

impl<'a> Counters<'a> {
    pub(crate) async fn note(
        tx: &mut Tx,
        erasure: Erasure<'a>,
        values: Values<'_>,
        limits: Limits,
        report: &mut Report,
    ) -> Result<Vec<Self>, Error> {
        let mut all = Vec::new();
        for link in erasure.model.links.iter().filter(|link| !link.is_for_strays()) {
            let Some((mut own, sample)) = Self::of(erasure, link) else { continue };
            let read = async |tx: &mut Tx| {
                let ids = values.column(tx, &sample).await?;
                own.read(tx, &ids).await
            };
            match tx.in_savepoint_within(limits, read).await? {
                Ok(before) => own.before = before,
                Err(error) => report.add(own.unfinished(erasure.model, &error)),
            }
            all.extend((!own.before.is_empty()).then_some(own));
        }
        Ok(all)
    }

    /// With a query for the parents to look at, which gives none unless some lose a child.
    fn of(erasure: Erasure<'a>, link: &'a Link) -> Option<(Self, Statement)> {
        let (model, above) = (erasure.model, ROW.next());
        let (child, parent) = (&model[link.child], &model[link.parent]);
        let is_free = |column: &&Column| {
            let counts_others = |other: &Link| other.counter.as_ref() == Some(&column.name);
            may_count(&parent.table, column)
                && !model.links_of(link.parent).any(|own| own.has_column(&column.name))
                && (counts_others(link) || !model.links_into(link.parent).any(counts_others))
        };
        let columns = Vec::from_iter(parent.table.columns.iter().filter(is_free));
        if columns.is_empty() {
            return None;
        }
        let deletions = erasure.plan.deletion.with_follow_ups(link.child);
        let going = deletions
            .iter()
            .flat_map(|own| own.rows_of(link.child, &erasure.holds.periods).selections(ROW));
        let going = Some(Vec::from_iter(going)).filter(|all| !all.is_empty())?;
        let (id, table) = (parent.id_value(ROW)?, parent.table.sql());
        let sample = format!(
            "WITH losing AS (SELECT DISTINCT {} FROM {} {ROW}, {table} {above} WHERE {} LIMIT {SAMPLE})\n\
             TABLE losing UNION (SELECT {} FROM {table} {ROW} WHERE EXISTS (TABLE losing) LIMIT {SAMPLE})",
            parent.id_value(above)?.text,
            child.table.sql(),
            is_among(&any_of(child, going)).and(link.joins(ROW, above)),
            id.text,
        );
        let parents = format!("SELECT * FROM {table} {ROW} WHERE {}", id.is_among(Keys));
        let query = Statement::new(tallies(
            &parents,
            &id.text,
            &child.table,
            &link.joins(above, ROW),
            &columns,
        ));
        Some((Self { link, columns, query, before: Tallies::new() }, Statement::new(sample)))
    }

    async fn read(&self, tx: &mut Tx, ids: &[String]) -> lapse_ledger::Result<Tallies> {
        if ids.is_empty() {
            return Ok(Tallies::new());
        }
        let values = Values { keys: Some(ids), ..Values::default() };
        Ok(values.all(tx, &self.query).await?.into_iter().collect())
    }

    fn unfinished(&self, model: &Model, error: &lapse_ledger::DbError) -> Finding {
        Finding::unfinished(&model[self.link.parent].name, "looking for counters", error)
    }

    /// After the erasure.
    pub(crate) async fn judge(
        &self,
        tx: &mut Tx,
        model: &Model,
        limits: Limits,
        report: &mut Report,
    ) -> Result<(), Error> {
        let ids = Vec::from_iter(self.before.keys().cloned());
        let after =
            match tx.in_savepoint_within(limits, async |tx| self.read(tx, &ids).await).await? {
                Ok(after) => after,
                Err(error) => {
                    report.add(self.unfinished(model, &error));
                    return Ok(());
                }
            };
        let (link, child) = (self.link, &model[self.link.child]);
        for (column, at) in self.columns.iter().zip(1..) {
            let pair = |tally: &Vec<Option<i64>>| (tally[at].unwrap_or(0), tally[0].unwrap_or(0));
            let is_right = |tally| pair(tally).0 == pair(tally).1;
            let wrong = after
                .iter()
                .filter(|(id, now)| !is_right(now) && self.before.get(*id).is_some_and(is_right));
            let (wrong, is_declared) =
                (wrong.count() as i64, link.counter.as_ref() == Some(&column.name));
            let others = model.links_into(link.parent).map(|other| &model[other.child].table);
            let sample = Vec::from_iter(self.before.values().map(pair));
            if wrong == 0 || !(is_declared || counts(column, &child.table, others, &sample)) {
                continue;
            }
            let (place, by) =
                (format!("{}.{}", model[link.parent].name, column.name), model.place_of(link));
            let fix = match is_declared {
                true => {
                    format!("# A trigger keeps it too: remove `counter` from the link of `{by}`.")
                }
                false => {
                    format!("# Add `counter = {}` to the link of `{by}`.", quoted(&column.name))
                }
            };
            let message =
                format!("it counts the rows of `{}`, and would be wrong afterwards", child.name);
            report.add(Finding::new(Concern::Counter, &place, message, vec![fix]).in_rows(wrong));
        }
        Ok(())
    }
}
