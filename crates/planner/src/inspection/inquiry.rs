//! Asks which of some rows are protected, one stage of the search at a time.

use crate::plan::Plan;
use crate::rules::{Coverage, Holds, Stages};
use crate::sql::{Cond, ROW, Statement};
use crate::statements::{in_batch, select};

pub struct Inquiry<'a> {
    stages: Stages<'a, Coverage<'a>>,
    first: Vec<Option<usize>>,
}

impl<'a> Inquiry<'a> {
    /// Each question is a dataset, with whether a row counts that a covered one refers to. `None` if nothing is protected.
    /// Fails with the name of a dataset that the plan doesn't know.
    pub fn new(
        plan: &Plan,
        holds: &'a Holds,
        questions: &[(&str, bool)],
    ) -> Result<Option<Self>, String> {
        let named = |&(name, pins): &(&str, bool)| {
            plan.model.named(name).map(|id| (id, pins)).ok_or_else(|| name.to_owned())
        };
        let asked = questions.iter().map(named).collect::<Result<Vec<_>, _>>()?;
        Ok(holds.in_stages(&asked).map(|(stages, first)| Self { stages, first }))
    }

    /// For the question in this place. `None` if nothing can protect its rows. Lower stages are best taken first.
    pub fn first_stage(&self, question: usize) -> Option<usize> {
        self.first[question]
    }

    /// Selects the addresses of those in `$batch` that this stage shows to be protected.
    pub fn settled(&self, stage: usize) -> Option<Statement> {
        let (dataset, test) = (self.stages.dataset(stage), self.stages.test(stage));
        (test != Cond::FALSE).then(|| Statement(select(dataset, in_batch(dataset).and(test))))
    }

    /// For the others: selects each one's address, with a further stage and a row that protects it if that stage finds so.
    pub fn leads(&self, stage: usize) -> Option<Statement> {
        let (dataset, next) = (self.stages.dataset(stage), ROW.next());
        let lead = |(stage, joins): (usize, Cond)| {
            format!(
                "SELECT {}, {stage}, {} FROM {} {ROW}, {} {next}\nWHERE {}",
                ROW.address(),
                next.address(),
                dataset.table.sql(),
                self.stages.dataset(stage).table.sql(),
                in_batch(dataset).and(joins)
            )
        };
        let leads = Vec::from_iter(self.stages.onward(stage).into_iter().map(lead));
        (!leads.is_empty()).then(|| Statement(leads.join("\nUNION ALL\n")))
    }
}
