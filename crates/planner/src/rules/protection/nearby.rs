//! Could any of these rows be protected? The guard asks that of a whole statement, so the answer has to be quick. It is
//! yes for every row that a scope reaches, however that scope is narrowed and whatever the row's age.
//!
//! Where chains are few, each is a join. All other datasets share one function, which takes the search a step at a time.

use super::coverage::State;
use super::{Coverage, Holds, LineageTest};
use crate::model::{DatasetId, Model};
use crate::rules::targets::{CURRENT_SCOPES, SCOPES, Shapes, Targets};
use crate::rules::walk::{Stages, Walk};
use crate::sql::{Cond, ROW, indented, joined};

/// The name and the signature of that function. For a row at a stage, it selects the next rows, or the stage -1 at a goal.
pub(crate) const STEP: (&str, &str) = (
    "guard_step",
    "(integer, oid, tid) RETURNS TABLE (lapse_stage integer, lapse_rel oid, lapse_tid tid)",
);
/// Above this, no time is spent on finding out whether the chains are few.
const MOST_LINKS_FOR_JOINS: usize = 100;

pub(crate) struct Nearby<'a> {
    pub(super) model: &'a Model,
    flags: &'a Holds<'a>,
    /// The search for scopes, and that for flags, from every dataset.
    stages: [Stages<'a, Coverage<'a>>; 2],
}

/// A query that is true if some row is near what starts there.
pub(crate) struct Probe {
    pub(crate) start: Start,
    pub(crate) for_few: Cond,
    pub(crate) for_many: Cond,
}

#[derive(Clone)]
pub(crate) enum Start {
    Datasets(Vec<DatasetId>),
    /// Any scope that is narrowed to a dataset. It also reaches the children of rows that only name its subject.
    Narrowed,
    Flags,
}

impl<'a> Nearby<'a> {
    pub(crate) fn new(model: &'a Model, flags: &'a Holds<'a>) -> Self {
        let starts = Vec::from_iter(model.ids().map(|id| first_state(model, id)));
        let scopes = scopes(model, &Shapes::Any, CURRENT_SCOPES, false);
        let stages = [scopes, flagged(model, flags)];
        Self { model, flags, stages: stages.map(|rule| Stages::lasting(model, rule, &starts)) }
    }

    /// `few` and `many` both name the rows, for the two kinds of query.
    pub(crate) fn probes(&self, id: DatasetId, few: &str, many: &str) -> Vec<Probe> {
        let (model, state) = (self.model, first_state(self.model, id));
        let above = self.above(id);
        let is_above = |id: &DatasetId| above[id.0] && !model[*id].is_credential;
        let (roots, others): (Vec<_>, Vec<_>) =
            model.ids().filter(is_above).partition(|id| model[*id].kind.is_some());
        let joins = |start: Start, [for_few, for_many]: [Coverage; 2]| {
            (self.links_above(id) <= MOST_LINKS_FOR_JOINS).then_some(())?;
            let chains = Walk::new(model, for_many, state).few_chains(ROW)?;
            let for_few = any_row(few, Walk::new(model, for_few, state).test(ROW));
            Some(Probe { start, for_few, for_many: any_row(many, Cond::any(chains)) })
        };
        let in_steps = |start: Start| {
            let place = usize::from(matches!(start, Start::Flags));
            let [for_few, for_many] =
                [few, many].map(|rows| self.step_by_step(id, rows)[place].clone());
            Probe { start, for_few, for_many }
        };

        let (mut probes, mut tangled) = (Vec::new(), Vec::new());
        for starts in roots.into_iter().map(|root| vec![root]).chain([others]) {
            let shapes = Shapes::Known(starts.iter().map(|start| (*start, None)).collect());
            let rules = [
                scopes(model, &shapes, SCOPES, false),
                scopes(model, &shapes, CURRENT_SCOPES, true),
            ];
            match joins(Start::Datasets(starts.clone()), rules) {
                Some(probe) => probes.push(probe),
                None => tangled.extend(starts),
            }
        }
        probes.retain(|probe| !matches!(&probe.start, Start::Datasets(ids) if ids.is_empty()));
        probes.extend((!tangled.is_empty()).then(|| in_steps(Start::Datasets(tangled))));
        let mentions = |other: DatasetId| model.links_of(other).any(|link| !link.on_delete.owns());
        let is_parent =
            |other: &DatasetId| *other != id || model.links_of(id).any(|link| link.parent == id);
        if model.ids().filter(|other| above[other.0]).filter(is_parent).any(mentions) {
            probes.push(in_steps(Start::Narrowed));
        }
        let flags = joins(Start::Flags, [(); 2].map(|()| flagged(model, self.flags)));
        probes.push(flags.unwrap_or_else(|| in_steps(Start::Flags)));
        probes.retain(|probe| probe.for_few != Cond::FALSE);
        probes
    }

    /// The datasets whose flags could protect a row of this one.
    pub(crate) fn flags_above(&self, id: DatasetId) -> Vec<DatasetId> {
        let above = self.above(id);
        self.model.ids().filter(|id| above[id.0] && self.model[*id].hold_flag.is_some()).collect()
    }

    /// For each dataset, whether a hold on one of its rows could reach this one.
    fn above(&self, id: DatasetId) -> Vec<bool> {
        self.model.above(self.model.links_of(id).map(|link| link.parent).chain([id]))
    }

    /// How many links the search from this dataset may follow.
    pub(super) fn links_above(&self, id: DatasetId) -> usize {
        let (model, near) = (self.model, self.above(id));
        let near = model.ids().filter(|id| near[id.0]);
        let all = model.above(near.flat_map(|id| model.links_of(id)).map(|link| link.parent));
        model
            .ids()
            .filter(|other| all[other.0] || *other == id)
            .map(|id| model[id].links.len())
            .sum()
    }

    /// Whether one of the rows is near a scope, and whether one is near a flag.
    pub(super) fn step_by_step(&self, id: DatasetId, rows: &str) -> [Cond; 2] {
        [0, 1].map(|search| {
            let Some(first) = self.stages[search].first[id.0] else { return Cond::FALSE };
            let onward = joined(self.onward(search, first, rows, &Cond::TRUE), "\nUNION\n");
            let steps = (!onward.is_empty()).then(|| {
                let step = format!("lapse.{}(w.stage, w.rel, w.tid)", STEP.0);
                let later = format!("SELECT step.* FROM lapse_steps w, {step} step WHERE w.stage >= 0");
                let all = indented(&format!("({onward})\nUNION\n{later}"));
                Cond::Exists(format!(
                    "WITH RECURSIVE lapse_steps (stage, rel, tid) AS ({all})\nSELECT FROM lapse_steps WHERE stage < 0"
                ))
            });
            Cond::any([any_row(rows, self.stages[search].test(first))].into_iter().chain(steps))
        })
    }

    /// Queries for the stage and the address of each row that follows those of `rows` which meet the condition.
    fn onward(&self, search: usize, stage: usize, rows: &str, among: &Cond) -> Vec<String> {
        let (stages, next) = (&self.stages[search], ROW.next());
        let select = |(stage, joins): (usize, Cond)| {
            let (table, joins) = (stages.dataset(stage).table.sql(), among.clone().and(joins));
            let number = self.number(search, stage);
            format!(
                "SELECT {number}, {} FROM {rows} {ROW}, {table} {next}\nWHERE {joins}",
                next.address()
            )
        };
        stages.onward(stage).into_iter().map(select).collect()
    }

    fn number(&self, search: usize, stage: usize) -> usize {
        search * self.stages[0].count() + stage
    }

    pub(crate) fn step_body(&self) -> String {
        let is_given = Cond::Sql(format!("{ROW}.tableoid = $2 AND {ROW}.ctid = $3"));
        let mut cases = Vec::new();
        for (search, stages) in self.stages.iter().enumerate() {
            let later = (0..stages.count()).flat_map(|stage| stages.onward(stage));
            for stage in std::collections::BTreeSet::from_iter(later.map(|(stage, _)| stage)) {
                let table = stages.dataset(stage).table.sql();
                let is_goal =
                    Cond::exists(&table, ROW, is_given.clone().and(unjoined(stages.test(stage))));
                let mut selects = vec![format!("SELECT -1, $2, $3 WHERE {is_goal}")];
                selects.extend(self.onward(search, stage, &table, &is_given));
                cases.push((self.number(search, stage), selects.join("\nUNION ALL\n")));
            }
        }
        format!("#variable_conflict use_column\nBEGIN\n{}END", choice(&cases))
    }
}

/// Finds a stage's query by halving, since a CASE would try each in turn.
fn choice(cases: &[(usize, String)]) -> String {
    match cases {
        [] => String::new(),
        [(_, query)] => format!("RETURN QUERY {query};\n"),
        _ => {
            let (lower, upper) = cases.split_at(cases.len() / 2);
            format!(
                "IF $1 < {} THEN\n{}ELSE\n{}END IF;\n",
                upper[0].0,
                choice(lower),
                choice(upper)
            )
        }
    }
}

/// No hold covers a credential, but one may reach other rows through it.
fn first_state(model: &Model, dataset: DatasetId) -> State {
    match model[dataset].is_credential {
        true => State::above(dataset, None),
        false => State::Held { dataset, came_by: None, by_owners: true },
    }
}

fn scopes<'a>(
    model: &'a Model,
    shapes: &'a Shapes,
    table: &'static str,
    as_set: bool,
) -> Coverage<'a> {
    Coverage::new(model, shapes, Targets::Near { table, as_set })
        .by_lineage(&[], LineageTest::IsHeld)
}

fn flagged<'a>(model: &'a Model, flags: &'a Holds<'a>) -> Coverage<'a> {
    Coverage {
        marks: Some(flags),
        ..Coverage::new(model, &flags.shapes, Targets::Held(Cond::TRUE))
    }
}

fn any_row(rows: &str, test: Cond) -> Cond {
    Cond::exists(rows, ROW, unjoined(test))
}

/// In a join, a wrong estimate could have PostgreSQL read all the rows again for each hold.
fn unjoined(test: Cond) -> Cond {
    if test == Cond::FALSE { test } else { Cond::Sql(test.is_true()) }
}
