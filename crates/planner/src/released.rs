//! The SQL of release 0.1, for programs that bind all of [`Param::ALL`].

use crate::inspection::{self, Outlook, Query, Relation};
use crate::model::Model;
use crate::plan::{Plan, Step};
use crate::rules::Holds;
use crate::sql::{Param, Statement};
use crate::statements::{
    Change, Question, StepRows, expired_partitions, find_expired, forget_flags, links_within, lock,
    takes_subjects,
};

pub struct Branch {
    pub dataset: String,
    pub relation: Relation,
    pub sql: String,
    pub doubt_sql: Option<String>,
}

fn text(statement: Statement) -> String {
    statement.numbered(Param::ALL)
}

macro_rules! methods {
    ($plan:ident: $($name:ident($($argument:ident: $type:ty),*) -> $result:ty = $body:expr;)*) => {
        #[doc(hidden)]
        impl Plan<'_> {$(
            pub fn $name(&self, $($argument: $type),*) -> $result {
                let $plan = self;
                $body
            }
        )*}
    };
}

methods! { plan:
    find_expired_sql(holds: &Holds) -> String = text(find_expired(plan, holds));
    find_parents_sql() -> String = plan.find_expired_sql(&Holds::disregarded(plan.model));
    lock_sql(step: &Step) -> String = text(lock(plan, step));
    links_sql(step: &Step) -> Option<String> = links_within(plan, step).map(text);
    find_sql(step: &Step, holds: &Holds) -> String = text(StepRows::new(plan, step, holds).find());
    count_sql(step: &Step, holds: &Holds) -> String = text(StepRows::new(plan, step, holds).count());
    candidates_sql(step: &Step, holds: &Holds) -> String = text(StepRows::new(plan, step, holds).candidates());
    census_sql(step: &Step, holds: &Holds, name: &str) -> String = text(StepRows::new(plan, step, holds).census(name));
    apply_sql(step: &Step, holds: &Holds) -> String = text(Change::new(plan, step, holds).of_batch());
    apply_to_pages_sql(step: &Step, holds: &Holds) -> String = text(Change::new(plan, step, holds).of_pages());
    apply_to_subjects_sql(step: &Step, holds: &Holds) -> String = text(Change::new(plan, step, holds).of_subjects());
    reports(step: &Step) -> bool = Change::new(plan, step, &Holds::disregarded(plan.model)).reports();
    queues_objects(step: &Step) -> bool = Change::new(plan, step, &Holds::disregarded(plan.model)).queues_objects();
    takes_subjects(step: &Step) -> bool = takes_subjects(plan, step);
    expired_partitions_sql(step: &Step) -> Option<String> = expired_partitions(plan, step).map(text);
    forget_flags_sql() -> String = text(forget_flags(plan));
    question_sql(question: Question, holds: &Holds) -> String = text(question.about(plan, holds));
    top_sql(holds: &Holds) -> String = text(Outlook::new(plan, holds).top());
    spared_sql(holds: &Holds) -> String = text(Outlook::new(plan, holds).spared());
    shells_sql(dataset: &str, holds: &Holds) -> Option<String> = Outlook::new(plan, holds).shells(dataset).map(text);
    branches(parent: &str, holds: &Holds, purged: &[String]) -> Vec<Branch> =
        Outlook::new(plan, holds).branches(parent, purged).into_iter().map(branch).collect();
}

fn branch(new: inspection::Branch) -> Branch {
    let inspection::Branch { dataset, relation, sql, doubt_sql, .. } = new;
    Branch { dataset, relation, sql: text(sql), doubt_sql: doubt_sql.map(text) }
}

#[doc(hidden)]
impl Model {
    pub fn explain_sql(&self, dataset: &str, query: Query, holds: &Holds) -> Option<String> {
        self.explain(dataset, query, holds).map(text)
    }
}
