//! When a row is due: by the policy, by its workspace's setting, or by a court order.

use std::collections::BTreeMap;

use lapse_events::SubjectKind;
use lapse_policy::{Period, Setting};

use super::earlier::{Earlier, Expiry};
use super::ownership::Claim;
use super::targets::{ORDERS, Shapes};
use crate::model::{DatasetId, IdValue, Model, Span};
use crate::sql::{Cond, Now, Row, literal};

/// The periods themselves stay in the ledger, where the SQL reads them.
#[derive(Clone)]
pub struct Periods<'a> {
    pub model: &'a Model,
    /// Each setting that some workspace has chosen, with a period that no choice is shorter than.
    pub(super) chosen: BTreeMap<String, Period>,
    /// Where the `delete_after` orders start.
    pub(super) shortened: Shapes,
    /// The replaced policies whose periods still count.
    pub(super) earlier: &'a [Earlier],
    /// Set to ask about a row from within a query on another table.
    is_outer: bool,
}

impl<'a> Periods<'a> {
    pub(crate) fn of_policy(model: &'a Model) -> Self {
        Self {
            model,
            chosen: BTreeMap::new(),
            shortened: Shapes::default(),
            earlier: &[],
            is_outer: false,
        }
    }

    /// The periods as if every setting had been chosen. A plan's steps must not depend on what is chosen at the moment.
    pub(crate) fn with_any_choice(model: &'a Model) -> Self {
        let spans =
            model.datasets.iter().flat_map(|d| d.delete_after.iter().chain(&d.anonymize_after));
        let chosen = spans.filter_map(|span| match span {
            Span::Setting(name, setting) => Some((name.clone(), setting.min)),
            Span::Fixed(_) => None,
        });
        Self { chosen: chosen.collect(), ..Self::of_policy(model) }
    }

    /// As if no workspace had chosen a period, or been named by an order.
    pub(super) fn without_tenants(&self) -> Self {
        let shortened = self.shortened.without(self.model.root(SubjectKind::Workspace));
        Self { shortened, earlier: self.earlier, ..Self::of_policy(self.model) }
    }

    pub(super) fn for_outer_row(self) -> Self {
        Self { is_outer: true, ..self }
    }

    /// Past `delete_after` and the floor, or else past a court's date.
    pub fn is_due(&self, id: DatasetId, row: Row) -> Cond {
        let is_due = |row| self.is_due_by_its_clock(id, row);
        Cond::any([is_due(row), self.model[id].passes_with_noted_clocks(row, is_due)])
    }

    fn is_due_by_its_clock(&self, id: DatasetId, row: Row) -> Cond {
        let dataset = &self.model[id];
        let anonymized = dataset.delete_only_anonymized.then(|| dataset.is_anonymized(row));
        let by_policy = Cond::all([
            self.is_past(id, row, dataset.delete_after.as_ref()),
            dataset.is_past_floor(row),
            Cond::all(anonymized),
            self.was_due(id, row, true),
        ]);
        Cond::any([by_policy, self.is_past_order(id, row)]).and(self.may_expire(id, row))
    }

    pub fn is_due_for_anonymizing(&self, id: DatasetId, row: Row) -> Cond {
        let dataset = &self.model[id];
        self.is_past(id, row, dataset.anonymize_after.as_ref())
            .and(self.was_due(id, row, false))
            .and(self.may_expire(id, row))
    }

    fn may_expire(&self, id: DatasetId, row: Row) -> Cond {
        match &self.model[id].expire_if {
            Some(condition) if self.is_outer => condition.test_outer(row),
            _ => self.model[id].may_expire(row),
        }
    }

    /// Whether each replaced policy has had its day, or would have made the row due too.
    fn was_due(&self, id: DatasetId, row: Row, deletes: bool) -> Cond {
        Cond::all(self.earlier.iter().map(|earlier| match earlier.expiry(id, deletes) {
            Expiry::NoSooner => Cond::TRUE,
            Expiry::Different => earlier.has_ended(),
            Expiry::Sooner(old) => {
                let periods =
                    Periods { chosen: self.chosen.clone(), ..Periods::of_policy(&earlier.model) };
                let dataset = &earlier.model[old];
                let span = if deletes { &dataset.delete_after } else { &dataset.anonymize_after };
                Cond::any([earlier.has_ended(), periods.is_past(old, row, span.as_ref())])
            }
        }))
    }

    /// Whether a request or a cascade may touch the row.
    pub fn may_touch(&self, id: DatasetId, row: Row) -> Cond {
        match &self.model[id] {
            dataset if dataset.immutable => Cond::FALSE,
            dataset => Cond::any([dataset.is_past_floor(row), self.is_past_order(id, row)]),
        }
    }

    fn is_past(&self, id: DatasetId, row: Row, span: Option<&Span>) -> Cond {
        let fixed = |period: Option<Period>| {
            Cond::any(period.map(|period| self.model[id].clock.elapsed(row, period)))
        };
        match span {
            None => Cond::FALSE,
            Some(Span::Fixed(period)) => fixed(*period),
            Some(Span::Setting(name, setting @ Setting { default, max, .. })) => {
                let Some(&shortest) = self.chosen.get(name) else { return fixed(default.0) };
                // The shortest of all the periods is a bound that an index on the clock can serve.
                let periods = default.0.into_iter().chain([shortest, *max]);
                Cond::all([
                    fixed(periods.map(Period::fewest_seconds).min().map(Period::Seconds)),
                    Cond::any([fixed(default.0), self.all_have_chosen(name, id, row)]),
                    self.is_kept_by_choice(name, setting, id, row).not(),
                ])
            }
        }
    }

    /// Whether the row has a workspace, and none that goes by the default.
    fn all_have_chosen(&self, setting: &str, id: DatasetId, row: Row) -> Cond {
        let (model, setting) = (self.model, literal(setting));
        let has_chosen = |workspace: IdValue| {
            let (id, chooser) = (&workspace.text, workspace.spelt("workspace_id"));
            Cond::Sql(format!(
                "{id} IN (SELECT {chooser} FROM lapse.settings WHERE setting = {setting} AND follows_default IS NULL)"
            ))
        };
        let one = model.any_workspace(Claim::Sure, id, row, &has_chosen);
        if model.has_one_owner(SubjectKind::Workspace, id) && !model.goes_by_members(id) {
            return one;
        }
        one.and(model.any_workspace(Claim::Possible, id, row, &|id| id.fails(&has_chosen)).not())
    }

    /// A choice counts within the bounds of the policy in force, which may have moved since.
    fn is_kept_by_choice(&self, setting: &str, bounds: &Setting, id: DatasetId, row: Row) -> Cond {
        let clock = &self.model[id].clock;
        let earlier_stands = Cond::Sql(format!("s.earlier_until > {Now} AT TIME ZONE 'UTC'"));
        let is_past_choice = clock.elapsed_by_unindexed(row, "s.period");
        let choice_keeps = Cond::any([
            clock.elapsed(row, bounds.min).not(),
            Cond::any([is_past_choice, clock.elapsed(row, bounds.max)]).not(),
            Cond::any(bounds.default.0.is_none().then(|| Cond::Sql("s.period IS NULL".to_owned()))),
        ]);
        let keeps = Cond::any([
            Cond::Sql("s.follows_default IS NULL".to_owned()).and(choice_keeps),
            earlier_stands.and(clock.elapsed_by(row, "s.earlier").not()),
        ]);
        self.model.any_workspace(Claim::Possible, id, row, &|workspace: IdValue| {
            let its = Cond::Sql(format!("s.setting = {}", literal(setting)))
                .and(workspace.is("s.workspace_id"));
            Cond::exists("lapse.settings", Row::Named("s"), its.and(keeps.clone()))
        })
    }

    /// Whether a court order makes the row due. That destroys it, so unlike a hold the order has to name every owner of
    /// the row. An order with a longer period protects the row as a hold would.
    pub fn is_past_order(&self, id: DatasetId, row: Row) -> Cond {
        if self.shortened.is_empty() {
            return Cond::FALSE;
        }
        let model = self.model;
        let ordered = |start: DatasetId, narrowed_to: Option<DatasetId>, value: IdValue| {
            if !self.shortened.has(model, start, narrowed_to) {
                return Cond::FALSE;
            }
            let shape = Shapes::sql(model, start, narrowed_to);
            let names =
                Cond::Sql(format!("t.kind = 'delete_after' AND {shape}")).and(value.is("t.row_id"));
            let is_over = model[id].age().elapsed_by(row, "t.period");
            Cond::exists(ORDERS, Row::Named("t"), names.and(is_over))
        };
        let listed = model[id].id_value(row).map(|value| ordered(id, None, value));
        let by_owner = SubjectKind::ALL.into_iter().filter_map(|kind| {
            let root = model.root(kind)?;
            Some(model.all_owners(kind, id, row, &|owner| ordered(root, Some(id), owner)))
        });
        Cond::any(listed.into_iter().chain(by_owner))
    }
}
