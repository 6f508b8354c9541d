//! Names the holds, orders and flags that protect a row. It runs the search that protects the row, so the two can't
//! disagree.

use super::{Coverage, Holds, State};
use crate::model::DatasetId;
use crate::rules::targets::{HOLDS, Shapes, Targets};
use crate::rules::walk::{Hop, Rule, Walk};
use crate::sql::{Cond, Row, literal};

const ORDER_NAME: &str = "'the court order ' || t.override_id || ', for ' || t.period";
const HOLD_NAME: &str = "coalesce('the hold ' || t.hold_id, 'the blocker ' || t.blocker_id)";

/// The search, with the holds if their flags and orders are to be named too.
struct Naming<'a>(Coverage<'a>, Option<&'a Holds<'a>>);

impl Holds<'_> {
    /// A text array that names what protects the row. It may have NULLs and repeats.
    pub fn keepers(&self, dataset: DatasetId, row: Row) -> String {
        let start = State::Protected { dataset, came_by: None };
        self.everything().map_or("ARRAY[]::text[]".to_owned(), |all| {
            Walk::new(self.model, Naming(all, Some(self)), start).gather(row)
        })
    }
}

impl Rule for Naming<'_> {
    type State = State;

    fn dataset(&self, state: State) -> DatasetId {
        self.0.dataset(state)
    }

    fn goals(&self, state: State, row: Row) -> Vec<Cond> {
        self.0.goals(state, row)
    }

    fn hops(&self, state: State) -> Vec<(Hop, State)> {
        self.0.hops(state)
    }

    fn lists_of_names(&self, state: State, row: Row) -> Vec<String> {
        let Coverage { model, targets, .. } = &self.0;
        let (table, name, filter) = match targets {
            Targets::Probed(table, filter) => (*table, ORDER_NAME, filter.clone()),
            _ => (HOLDS, HOLD_NAME, Cond::TRUE),
        };
        let said_if = |test: Cond, words: &str| {
            (test != Cond::FALSE)
                .then(|| format!("ARRAY[CASE WHEN {test} THEN {} END]::text[]", literal(words)))
        };
        let mut lists = Vec::new();
        for search in self.0.searches(state) {
            let (id, narrowed_to) = (search.dataset, search.narrowed_to);
            for (value, start) in search.ids(&self.0, row) {
                let shape = Cond::Sql(Shapes::sql(model, start, narrowed_to));
                let found = Cond::all([shape, value.is("t.row_id"), filter.clone()]);
                lists.push(format!("ARRAY(SELECT {name} FROM {table} t WHERE {found})"));
            }
            if state.goes_by_owners() {
                let words = "a hold or an order on a row that it belonged to";
                lists.extend(said_if(Cond::any(self.0.in_scope_by_lineage(&search, row)), words));
            }
            let Some(holds) = self.1.filter(|_| narrowed_to.is_none()) else { continue };
            let flag = format!("a hold flag that the application set in `{}`", model[id].name);
            lists.extend(said_if(holds.is_flagged(id, row), &flag).filter(|_| holds.heeds_flags));
            let wait = format!(
                "the day that a new policy waits before it takes rows of `{}`",
                model[id].name
            );
            lists.extend(
                said_if(holds.is_kept_by_earlier_policy(id, row), &wait)
                    .filter(|_| holds.heeds_flags),
            );
            let own = State::Held { dataset: id, came_by: None, by_owners: state.goes_by_owners() };
            if let Some(orders) = holds.running_orders(id, row, state) {
                lists.push(Walk::new(model, Naming(orders, None), own).gather(row));
            }
        }
        lists
    }
}
