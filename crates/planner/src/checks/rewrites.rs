//! Finds `anonymize` and `disable` values that would break a constraint, or Lapse's own rules.

use lapse_policy::{KeyPath, OnDelete, Problem};

use crate::model::{Assignment, DatasetId, Model};

pub(super) fn problems(model: &Model, id: DatasetId, may_stay: &[bool]) -> Vec<Problem> {
    let dataset = &model[id];
    let at = KeyPath::dataset(&dataset.name).join("anonymize");
    let mut problems = Vec::new();
    for rule in &dataset.rewrite {
        let name = &rule.column.name;
        let cut = model.links_cut_by(id, std::slice::from_ref(rule));
        let role = model.role_of(id, name).filter(|_| !is_outlived(model, id, name, may_stay));
        if let Some(role) = role {
            let message = format!("`{name}` can't be rewritten: it is {role}");
            let links = cut.iter().map(|link| &model[*link]);
            let mut lasting = links.filter(|link| {
                link.on_delete == OnDelete::Keep || link.on_delete.owns() && may_stay[link.child.0]
            });
            let fix = lasting.find(|link| !link.holds_id).map_or("remove it".to_owned(), |link| {
                format!("rows of `{}` may stay and need it: make their link \"anonymize\" or \"detach\", or remove this", model[link.child].name)
            });
            problems.push(Problem::error(at.join(name), message).fix(fix));
        } else if dataset.is_credential && !cut.is_empty() {
            let message = format!("revoking leaves `{name}` as it is while other rows refer to it");
            let fix =
                "have them refer to the key, or list a column in `anonymize` that ends access too";
            problems.push(Problem::warning(at.join(name), message).fix(fix));
        } else if let Some(is_certain) = collides(model, id, rule) {
            let message =
                format!("`{name}` is in a unique index, so one fixed value would collide");
            let problem = if is_certain { Problem::error } else { Problem::warning };
            problems.push(problem(at.join(name), message).fix("use a `template`, or \"null\""));
        }
    }
    for (rule, kind) in dataset.disable.iter().zip(dataset.kind.into_iter().cycle()) {
        let (column, name) = (&rule.column, &rule.column.name);
        let mut in_folders = dataset.folders.iter().flat_map(|folder| &folder.columns);
        let is_in_folder = in_folders.any(|(own, _)| own.name == *name);
        let owns_parent = model.links_of(id).any(|link| link.owns_parent && link.has_column(name));
        // A deletion notes these first, but a member's removal doesn't.
        let is_membership = model.members.as_ref().is_some_and(|members| {
            members.dataset == id && members.disable.iter().any(|own| own.column.name == *name)
        });
        if is_membership && (dataset.names_file(column) || is_in_folder || owns_parent) {
            let at = KeyPath::top(kind.as_str()).join("disable").join(name);
            let message = format!(
                "the erasure would not find what `{name}` had named before a member's removal disabled it"
            );
            problems.push(Problem::warning(at, message).fix("list it in `anonymize` instead"));
        }
    }
    for (index, rule) in dataset.clear.iter().enumerate() {
        let (at, name) = (KeyPath::dataset(&dataset.name).join("clearable"), &rule.column.name);
        if let Some(role) = model.role_of(id, name) {
            let message = format!("no request can clear `{name}`: it is {role}");
            problems.push(Problem::warning(at.join(index), message).fix("remove it"));
        }
    }
    let can_stay = model.links_into(id).any(|link| {
        model[link.child].is_retained() || link.on_delete == OnDelete::Keep && !link.is_for_strays()
    });
    let is_only_disabled = dataset.rewrite.len() == dataset.disable.len();
    if let Some(kind) = dataset.kind.filter(|_| can_stay && is_only_disabled) {
        let message = format!("an erased {kind} with records that are kept would stay as it is");
        let fix = "list its personal columns in `anonymize`";
        problems.push(Problem::warning(at, message).fix(fix));
    }
    problems
}

/// Whether every row that links by this column, such as a mail address, is sure to go before the column is rewritten.
fn is_outlived(model: &Model, id: DatasetId, column: &str, may_stay: &[bool]) -> bool {
    let dataset = &model[id];
    let mut links = model.links_into(id).filter(|link| link.refers_to(column)).peekable();
    let has_other_role =
        dataset.is_key(column) || dataset.clock.columns().any(|name| name == column);
    links.peek().is_some()
        && !has_other_role
        && dataset.anonymize_after.is_none()
        && model.links_of(id).all(|link| link.on_delete != OnDelete::Anonymize)
        && links.all(|link| match link.on_delete {
            OnDelete::Keep => link.is_for_strays(),
            OnDelete::Delete => !may_stay[link.child.0],
            _ => !model[link.child].is_retained(),
        })
}

/// Whether a fixed value would break a unique index. `Some(false)` means that only a partial index, which may leave
/// such rows out, is in the way.
fn collides(model: &Model, id: DatasetId, rule: &Assignment) -> Option<bool> {
    let dataset = &model[id];
    let tells_apart =
        |name: &String| dataset.rewrite_of(name).is_some_and(|rule| rule.constant().is_none());
    let is_broken = |unique: &[String]| {
        !unique.iter().any(tells_apart) && dataset.may_collide(unique, &rule.column.name)
    };
    let indexes = dataset.table.unique_indexes().filter(|_| rule.constant().is_some());
    indexes.filter(|(columns, _)| is_broken(columns)).map(|(_, is_total)| is_total).max()
}
