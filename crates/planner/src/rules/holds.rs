//! What protects a row at this moment: holds, the application's flags, and court orders.

use lapse_policy::Period;

use super::{Coverage, Periods, Shapes, Targets};
use crate::model::{DatasetId, Model};
use crate::sql::{Cond, Row, literal};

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

/// The holds and the terms that SQL is written for.
#[derive(Clone)]
pub struct Holds<'a> {
    model: &'a Model,
    shapes: Shapes,
    heeds_flags: bool,
    /// Where the orders of both kinds start.
    orders: Shapes,
    pub(crate) periods: Periods<'a>,
}

impl<'a> Holds<'a> {
    /// Fails with the name of a dataset that a hold needs and the model can't provide.
    pub fn new(model: &'a Model, shapes: &[HoldShape]) -> Result<Self, String> {
        Ok(Self { shapes: resolve(model, shapes)?, heeds_flags: true, ..Self::disregarded(model) })
    }

    /// Fails as [`Self::new`] does.
    pub fn under(mut self, terms: &Terms) -> Result<Self, String> {
        let Terms { settings, keep_orders, delete_orders } = terms;
        self.orders = resolve(self.model, &[&keep_orders[..], delete_orders].concat())?;
        self.periods.shortened = resolve(self.model, delete_orders)?;
        self.periods.chosen = settings.iter().cloned().collect();
        Ok(self)
    }

    /// As if nothing were held, flagged, chosen or ordered.
    pub fn disregarded(model: &'a Model) -> Self {
        let (shapes, orders) = Default::default();
        Self { model, shapes, heeds_flags: false, orders, periods: Periods::of_policy(model) }
    }

    /// The same periods with nothing protected. What is left over then, only a hold is keeping.
    pub fn lifted(self) -> Self {
        Self { periods: self.periods, ..Self::disregarded(self.model) }
    }

    /// Only the flags, or only whatever court orders there may ever be.
    pub(crate) fn marked(model: &'a Model, heeds_flags: bool, orders: Shapes) -> Self {
        Self { heeds_flags, orders, ..Self::disregarded(model) }
    }

    /// Whether some court order makes rows of this dataset due.
    pub fn has_delete_order(&self, dataset: &str) -> bool {
        let is_ordered = |id| self.periods.is_past_order(id, Row::TARGET) != Cond::FALSE;
        self.model.named(dataset).is_some_and(is_ordered)
    }

    /// Saves searching a large schema for what can't be there.
    fn protects_nothing(&self) -> bool {
        let has_flags = || self.model.datasets.iter().any(|dataset| dataset.hold_flag.is_some());
        self.shapes.is_empty() && self.orders.is_empty() && !(self.heeds_flags && has_flags())
    }

    pub(crate) fn cover(&self, dataset: DatasetId, row: Row) -> Cond {
        if self.protects_nothing() {
            return Cond::FALSE;
        }
        let marks = &|id, row, reaches_down| self.marks(id, row, reaches_down);
        Coverage { marks, ..self.by_ledger(Cond::TRUE) }.covered(dataset).test(row)
    }

    pub(crate) fn cover_or_pin(&self, dataset: DatasetId, row: Row) -> Cond {
        if self.protects_nothing() {
            return Cond::FALSE;
        }
        let marks = &|id, row, reaches_down| self.marks(id, row, reaches_down);
        Coverage { marks, ..self.by_ledger(Cond::TRUE) }.covered_or_pinned(dataset).test(row)
    }

    /// Either of those, for one of the rows that meet `among`.
    pub(crate) fn protect_among(
        &self,
        dataset: DatasetId,
        row: Row,
        pins: bool,
        among: &Cond,
    ) -> Cond {
        if self.protects_nothing() {
            return Cond::FALSE;
        }
        let marks = &|id, row, reaches_down| self.marks(id, row, reaches_down);
        let coverage = Coverage { marks, ..self.by_ledger(Cond::TRUE) };
        let walk =
            if pins { coverage.covered_or_pinned(dataset) } else { coverage.covered(dataset) };
        walk.test_among(row, among)
    }

    /// What the legal holds cover, without the blockers that act like them.
    pub(crate) fn legal(&self) -> Coverage<'_> {
        self.by_ledger(Cond::Sql("t.hold_id IS NOT NULL".to_owned()))
    }

    fn by_ledger(&self, filter: Cond) -> Coverage<'_> {
        Coverage::new(self.model, &self.shapes, Targets::Held(filter))
    }

    pub(crate) fn marks(&self, id: DatasetId, row: Row, reaches_down: bool) -> Vec<Cond> {
        let flag = self.heeds_flags.then(|| self.is_flagged(id, row));
        // An account's age says nothing about the age of its rows.
        let is_apart = reaches_down && self.model[id].kind.is_some();
        flag.into_iter().chain((!is_apart).then(|| self.is_kept_by_order(id, row))).collect()
    }

    /// A flag that Lapse set only mirrors the ledger.
    fn is_flagged(&self, id: DatasetId, row: Row) -> Cond {
        let dataset = &self.model[id];
        let Some(flag) = &dataset.hold_flag else { return Cond::FALSE };
        let is_lapses = dataset.key_text(row).map(|key| {
            let names = format!("f.dataset = {} AND f.row_id = {key}", literal(&dataset.name));
            Cond::exists("lapse.flags", Row::Named("f"), Cond::Sql(names))
        });
        Cond::Sql(row.column(flag)).and(Cond::any(is_lapses).not())
    }

    /// In an order's scope, and younger than its period. A row with no age of its own goes by its
    /// parent's, and with no such parent it is kept until the order is withdrawn.
    fn is_kept_by_order(&self, id: DatasetId, row: Row) -> Cond {
        if self.orders.is_empty() {
            return Cond::FALSE;
        }
        let (model, dataset) = (self.model, &self.model[id]);
        let has_dated_parent = dataset.links.iter().map(|link| &model[*link]).any(|link| {
            let parent = &model[link.parent];
            let is_certain =
                link.pairs.iter().all(|pair| model[link.child].always_has(&pair.child));
            link.on_delete.owns() && is_certain && parent.kind.is_none() && parent.age().is_set()
        });
        let name = literal(&dataset.name);
        let own = format!("coalesce(t.narrowed_to, t.dataset) = {name}");
        let applies = match !dataset.age().is_set() && has_dated_parent {
            true => own,
            false => format!("(t.kind = 'keep_at_least' OR {own})"),
        };
        let is_running = Cond::Sql(applies).and(dataset.age().elapsed_by(row, "t.period").not());
        let targets = Targets::Probed("lapse.override_targets", is_running);
        Coverage::new(model, &self.orders, targets).covered(id).test(row)
    }
}

fn resolve(model: &Model, shapes: &[HoldShape]) -> Result<Shapes, String> {
    let named = |name: &String| model.named(name).ok_or_else(|| name.clone());
    let resolve = |shape: &HoldShape| {
        let dataset = named(&shape.dataset)?;
        // No task that could meet a faulty dataset runs at all.
        if model[dataset].fault.is_none() {
            model[dataset].id_key().ok_or_else(|| shape.dataset.clone())?;
        }
        Ok((dataset, shape.narrowed_to.as_ref().map(named).transpose()?))
    };
    shapes.iter().map(resolve).collect::<Result<_, String>>().map(Shapes::Known)
}
