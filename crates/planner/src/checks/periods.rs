//! What would make rows due at another time than the policy means.

use lapse_policy::{Concern, KeyPath, Problem};

use crate::model::{Dataset, Model, Written};

pub(super) fn problems(model: &Model) -> Vec<Problem> {
    let mut problems = Vec::new();
    for dataset in &model.datasets {
        let at = KeyPath::dataset(&dataset.name).join("expire_if");
        let found = unstated_zone(dataset).into_iter().chain(ambiguous(
            at,
            dataset,
            dataset.expire_if.as_ref(),
        ));
        problems.extend(found.map(|problem| problem.about(Concern::Clock, &dataset.name)));
    }
    let at = KeyPath::top("members").join("admin_if");
    let members = model.members.as_ref();
    problems
        .extend(members.and_then(|own| ambiguous(at, &model[own.dataset], own.admin_if.as_ref())));
    problems
}

fn unstated_zone(dataset: &Dataset) -> Option<Problem> {
    let zone = dataset.unstated_zone.as_ref()?;
    let column = dataset.clock.without_zone().or(dataset.created.without_zone());
    let column = column.or_else(|| dataset.inactive.as_ref()?.0.without_zone())?;
    let cause =
        format!("the database's zone is {zone}, and these don't say which zone they are in");
    let item = format!("`{}.{column}`", dataset.name);
    let fix = format!(
        "write `time_zone = \"{zone}\"` at the top of the policy, or \"UTC\" if the application writes that"
    );
    let problem = Problem::error(KeyPath::dataset(&dataset.name), format!("{cause}: {item}"));
    Some(problem.one_of(cause, item).fix(fix))
}

pub(super) fn ambiguous(
    at: KeyPath,
    dataset: &Dataset,
    condition: Option<&Written>,
) -> Option<Problem> {
    let (column, table) = (condition?.ambiguous.as_ref()?, &dataset.table.name);
    let message = format!(
        "in a subquery, `{column}` may mean the column of `{table}` or that of the subquery's own table"
    );
    let fix = format!("write `{table}.{column}`, or the other table's name before it");
    Some(Problem::error(at, message).fix(fix))
}
