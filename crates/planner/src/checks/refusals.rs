//! Conditions in `refuse_if` that would not mean what they say.

use lapse_policy::{KeyPath, Problem};

use super::periods::ambiguous;
use crate::model::Model;

pub(super) fn problems(model: &Model) -> Vec<Problem> {
    let mut problems = Vec::new();
    for (root, kind) in model.datasets.iter().filter_map(|own| Some((own, own.kind?))) {
        for (index, (condition, _)) in root.refusals.iter().enumerate() {
            let at = KeyPath::top(kind.as_str()).join("refuse_if").join(index).join("sql");
            problems.extend(ambiguous(at.clone(), root, Some(condition)));
            let mut disabled = root.disable.iter().map(|rule| &rule.column.name);
            problems.extend(disabled.find(|name| condition.columns.contains(name)).map(|name| {
                let message = format!(
                    "`disable` writes `{name}`, and this is asked again when the grace ends"
                );
                Problem::error(at, message).fix("go by a column that only the application writes")
            }));
        }
    }
    problems
}
