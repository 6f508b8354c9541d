//! The counters that the draft proposes: those that the name and the data both show, for just one link.

use lapse_planner::catalog::Column;
use lapse_planner::sql::{Cond, ROW};

use super::evidence::{self, Evidence};
use super::proposal::{Drafter, id_column};
use crate::guesses::counters;

const SAMPLE: usize = 200;

impl<'a> Drafter<'a> {
    fn counter_columns(&self, parent: usize) -> Vec<&'a Column> {
        let table = self.tables[parent];
        let columns = table.columns.iter().filter(|column| counters::may_count(table, column));
        columns.filter(|column| counters::is_named_like_counter(column)).collect()
    }

    /// Each text of the answer has a parent's number of children, and then its counters.
    pub(super) fn counter_question(
        &self,
        child: usize,
        column: &str,
        parent: usize,
    ) -> Option<String> {
        let (table, above, columns) =
            (self.tables[child], self.tables[parent], self.counter_columns(parent));
        // A trigger may keep the counter already, which only a rehearsal can tell.
        let column = table
            .column(column)
            .filter(|own| own.element().is_none() && table.delete_hooks.is_empty())?;
        let (own, other) =
            evidence::pair(column, above).filter(|_| !columns.is_empty())?.sides(ROW.next(), ROW);
        let (parents, id) = (
            format!("SELECT * FROM {} LIMIT {SAMPLE}", above.sql()),
            ROW.column(id_column(above)?),
        );
        let tallies = counters::tallies(
            &parents,
            &id,
            table,
            &Cond::Sql(format!("{own} = {other}")),
            &columns,
        );
        Some(format!(
            "SELECT array_to_string(tally, ' ', '0'), 1::bigint FROM ({tallies}) tallies (id, tally)"
        ))
    }

    pub(super) fn find_counters(&mut self, evidence: &Evidence) {
        let mut found = Vec::new();
        for (child, place) in self.find_places(|link| link.columns.len() == 1 && !link.is_typed()) {
            let link = &self.links[child][place];
            let Some(question) = self.counter_question(child, &link.columns[0], link.parent) else {
                continue;
            };
            let numbers = |text: &str| Vec::<i64>::from_iter(text.split(' ').flat_map(str::parse));
            let tallies = Vec::from_iter(evidence.texts(&question).map(numbers));
            for (column, at) in self.counter_columns(link.parent).into_iter().zip(1..) {
                let sample =
                    Vec::from_iter(tallies.iter().filter_map(|own| Some((*own.get(at)?, own[0]))));
                let others = self.all_links().filter(|other| other.parent == link.parent);
                if counters::counts(
                    column,
                    self.tables[child],
                    others.map(|other| self.tables[other.child]),
                    &sample,
                ) {
                    found.push(((child, place), (link.parent, &column.name)));
                }
            }
        }
        for (link, counter) in &found {
            if found.iter().filter(|other| other.0 == *link || other.1 == *counter).count() == 1 {
                self.links[link.0][link.1].counter = Some(counter.1.clone());
            }
        }
    }
}
