//! Where holds and court orders start, and how SQL reads that from the ledger.

use std::collections::BTreeSet;

use lapse_policy::Period;

use crate::model::{DatasetId, Model};
use crate::sql::{Cond, literal};

pub(super) const HOLDS: &str = "lapse.hold_targets";
/// The court orders, without those that were made for an earlier owner of their id.
pub(super) const ORDERS: &str = "lapse.standing_orders";

/// The holds and the orders together.
pub(super) const SCOPES: &str = "lapse.scopes";
/// The same, with those that are newer than the statement's snapshot.
pub(super) const CURRENT_SCOPES: &str = "lapse.current_scopes";

/// Where some holds, or some court orders, start, whatever their ids.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct HoldShape {
    pub dataset: String,
    pub narrowed_to: Option<String>,
}

/// How the ledger departs from the policy's periods.
#[derive(Clone, Debug, Default)]
pub struct Terms {
    /// Each setting that some workspace has chosen, with a period that no choice is shorter than.
    pub settings: Vec<(String, Period)>,
    pub keep_orders: Vec<HoldShape>,
    pub delete_orders: Vec<HoldShape>,
}

/// Where scopes start, with the dataset that narrows each. Their ids stay in the ledger; knowing
/// the shapes lets the SQL leave out every search that can't find one.
#[derive(Clone)]
pub enum Shapes {
    Known(BTreeSet<(DatasetId, Option<DatasetId>)>),
    /// For SQL that has to outlast the holds of this moment.
    Any,
}

impl Default for Shapes {
    fn default() -> Self {
        Self::Known(BTreeSet::new())
    }
}

impl Shapes {
    pub(super) fn resolve(model: &Model, shapes: &[HoldShape]) -> Result<Self, String> {
        let named = |name: &String| model.named(name).ok_or_else(|| name.clone());
        let resolve = |shape: &HoldShape| {
            let dataset = named(&shape.dataset)?;
            // No task that could meet a faulty dataset runs at all.
            if model[dataset].fault.is_none() {
                model[dataset].id_key().ok_or_else(|| shape.dataset.clone())?;
            }
            Ok((dataset, shape.narrowed_to.as_ref().map(named).transpose()?))
        };
        shapes.iter().map(resolve).collect::<Result<_, String>>().map(Self::Known)
    }

    pub(crate) fn has(&self, model: &Model, start: DatasetId, narrowed: Option<DatasetId>) -> bool {
        match self {
            Self::Known(shapes) => shapes.contains(&(start, narrowed)),
            Self::Any if narrowed.is_some() => model[start].kind.is_some(),
            Self::Any => !model[start].is_credential,
        }
    }

    pub(crate) fn is_empty(&self) -> bool {
        matches!(self, Self::Known(shapes) if shapes.is_empty())
    }

    pub(super) fn without(&self, start: Option<DatasetId>) -> Self {
        match self {
            Self::Known(shapes) => {
                Self::Known(shapes.iter().copied().filter(|shape| Some(shape.0) != start).collect())
            }
            Self::Any => Self::Any,
        }
    }

    pub(super) fn narrows_to(&self, model: &Model, dataset: DatasetId) -> bool {
        match self {
            Self::Known(shapes) => shapes.iter().any(|(_, narrowed)| *narrowed == Some(dataset)),
            Self::Any => !model[dataset].is_credential,
        }
    }

    /// Picks the shape's rows from a table of targets called `t`.
    pub(crate) fn sql(model: &Model, start: DatasetId, narrowed_to: Option<DatasetId>) -> String {
        let name = |id: DatasetId| literal(&model[id].name);
        let narrowed = narrowed_to.map_or("IS NULL".to_owned(), |id| format!("= {}", name(id)));
        format!("t.dataset = {} AND t.narrowed_to {narrowed}", name(start))
    }
}

/// The rows of the ledger, called `t`, that say where scopes start.
#[derive(Clone)]
pub enum Targets {
    /// The rows of `hold_targets` that meet the condition, read once for many rows.
    Held(Cond),
    /// No row of the ledger: the scopes start at `$ids`.
    Given,
    /// The row that an enclosing query has found.
    Outer,
    /// The rows of this table that meet the condition, looked up for each row.
    Probed(&'static str, Cond),
    /// The rows of this table that meet the condition, however they are narrowed.
    Widened(&'static str, Cond),
    /// All rows of this table, however they are narrowed. They are read once for many rows, or else looked up for each.
    Near { table: &'static str, as_set: bool },
}
