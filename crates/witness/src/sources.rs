//! The values by which a subject could be recognized.

use lapse_advisor::guesses::{Personal, Role, ends_in, mentions};
use lapse_events::SubjectKind;
use lapse_planner::catalog::Column;
use lapse_planner::model::{DatasetId, Link, Model, Value};
use lapse_planner::sql::{Cond, Ids, ROW, Statement};
use lapse_policy::Policy;
use serde_json::Value as Json;

use crate::search::Contact;

/// Tables in which an account has its own details, where others have those of its contacts.
const OWN_DETAILS: &str =
    "user email emailaddress address phone phonenumber profile identity alias handle username";

/// Some rows that describe the subject.
pub struct Source {
    pub dataset: String,
    /// For the subjects in `$ids`: selects the id that each row describes, and the row's columns as one JSON array.
    pub sql: Statement,
    columns: Vec<Marked>,
}

struct Marked {
    name: String,
    /// The places in JSON that the policy rewrites.
    paths: Vec<String>,
    /// Whether the whole column is personal. If not, it is JSON of which only some keys may be.
    is_personal: bool,
}

/// Where the subject had a value.
#[derive(Clone, Debug)]
pub struct Origin {
    pub dataset: String,
    /// Both columns of a full name are joined by a plus sign.
    pub column: String,
    /// Whether it was all that its column had.
    pub is_whole: bool,
    /// A mail address or a phone number. Another row that has it is most likely the same person's.
    pub is_contact: bool,
}

/// Has no `Debug`, since the text is personal.
pub struct IdentifyingValue {
    pub text: String,
    pub origin: Origin,
    /// The addresses and phone numbers in it.
    pub contacts: Vec<Contact>,
}

impl Origin {
    pub fn name(&self) -> String {
        format!("{}.{}", self.dataset, self.column)
    }
}

/// The subject's own row, and the rows beside it that have its details. A dataset with a fault is left out, since that
/// stops the erasure anyway.
pub fn sources(model: &Model, policy: &Policy, kind: SubjectKind) -> Vec<Source> {
    let Some((root, key)) = model.root(kind).and_then(|root| Some((root, model[root].id_key()?)))
    else {
        return Vec::new();
    };
    let beside = |is_joined: Cond| {
        Cond::exists(key.table(), ROW.next(), key.names(ROW.next(), "given.id").and(is_joined))
    };
    let mut sources = Vec::from_iter(source(model, policy, root, true, key.names(ROW, "given.id")));
    for link in model.links_into(root).filter(|link| has_details(model, link)) {
        let is_person = ends_in(&model[link.child].table.name, "user profile identity");
        sources.extend(source(
            model,
            policy,
            link.child,
            is_person,
            beside(link.joins(ROW, ROW.next())),
        ));
    }
    for link in model.links_of(root).filter(|link| model[link.parent].kind.is_none()) {
        let is_another =
            Cond::any(model[root].id_value(ROW.next()).map(|id| id.is_among(Ids).not()));
        let is_own =
            beside(link.joins(ROW.next(), ROW)).and(model.any_child(link, ROW, is_another).not());
        sources.extend(source(model, policy, link.parent, false, is_own));
    }
    sources
}

fn has_details(model: &Model, link: &Link) -> bool {
    let (child, columns) = (&model[link.child], link.columns());
    let mut roles = columns.iter().map(|name| Role::of(name, &model[link.parent].table));
    let is_actor = roles.any(|role| matches!(role, Role::Actor | Role::Maker));
    let is_one_to_one = child.table.unique.iter().any(|unique| *unique == columns);
    // A member's profile is not their workspace's.
    let is_a_members = model[link.parent].kind == Some(SubjectKind::Workspace)
        && model.links_of(link.child).any(|other| {
            model[other.parent].kind == Some(SubjectKind::Account)
                && Role::of_link(model, other).owns()
        });
    let has_details = is_one_to_one || ends_in(&child.table.name, OWN_DETAILS);
    child.kind.is_none() && link.element.is_none() && !is_actor && !is_a_members && has_details
}

/// `is_its` says whether the row describes the subject `given.id`.
fn source(
    model: &Model,
    policy: &Policy,
    id: DatasetId,
    is_person: bool,
    is_its: Cond,
) -> Option<Source> {
    let dataset = Some(&model[id]).filter(|own| own.fault.is_none())?;
    let mail = policy.mail.iter().flat_map(|mail| match dataset.kind {
        Some(SubjectKind::Account) => [Some(&mail.address), mail.name.as_ref()],
        Some(SubjectKind::Workspace) => [mail.workspace_name.as_ref(), None],
        None => [None, None],
    });
    let mail = Vec::from_iter(mail.flatten());
    let listed = &policy.datasets[&dataset.name].anonymize;
    let links = model.links_of(id).filter(|link| link.holds_id && link.is_plain());
    let marked = |column: &Column| {
        let name = &column.name;
        let is_link = links.clone().any(|link| link.has_column(name));
        let is_listed = listed.contains_key(name) || mail.contains(&name);
        let has_text = column.holds_text() || column.base_type == "inet";
        let identifies = Personal::of(column, is_person).is_some_and(Personal::identifies);
        let is_wanted = identifies && column.base_type != "bytea";
        let paths = match dataset.rewrite_of(name).map(|rule| &rule.value) {
            Some(Value::Paths(paths)) => paths.iter().map(|(path, _)| path.0.clone()).collect(),
            _ => Vec::new(),
        };
        let is_personal = is_wanted || is_listed && has_text && !column.is_json();
        let may_have_some = column.is_json() && (is_person || is_listed);
        let marked = Marked { name: name.clone(), paths, is_personal };
        (!is_link && (is_personal || may_have_some)).then_some(marked)
    };
    let columns = Vec::from_iter(dataset.table.columns.iter().filter_map(marked));
    // A placeholder would be found in the very row that Lapse wrote it to.
    let value = |Marked { name, paths, .. }: &Marked| {
        let json = String::from_iter(dataset.table.column(name).map(|own| own.to_jsonb(ROW)));
        match paths.is_empty() {
            true => {
                format!("CASE WHEN {} THEN {json} END", dataset.has_placeholder(name, ROW).not())
            }
            false => json,
        }
    };
    let sql = Statement::new(format!(
        "SELECT given.id, to_jsonb(ARRAY[{}]) FROM unnest({Ids}) given (id), {} {ROW}\nWHERE {is_its}",
        Vec::from_iter(columns.iter().map(value)).join(", "),
        dataset.table.sql()
    ));
    (!columns.is_empty()).then(|| Source { dataset: dataset.name.clone(), sql, columns })
}

impl Source {
    /// The values in one row that its query gave.
    pub fn values(&self, row: &Json) -> Vec<IdentifyingValue> {
        let mut noted = Vec::new();
        let values = row.as_array().into_iter().flatten();
        for (Marked { name, paths, is_personal }, value) in self.columns.iter().zip(values) {
            let mut found = Vec::new();
            leaves(name, value, *is_personal, &mut found);
            for path in paths {
                at_path(value, path).into_iter().for_each(|at| leaves(path, at, true, &mut found));
            }
            let is_whole = !(value.is_object() || value.is_array());
            noted.extend(found.into_iter().map(|(key, text)| {
                let contacts =
                    Contact::in_value(&text, Personal::named(key, true) == Some(Personal::Phone));
                let origin = Origin {
                    dataset: self.dataset.clone(),
                    column: name.clone(),
                    is_whole,
                    is_contact: !contacts.is_empty(),
                };
                IdentifyingValue { text, origin, contacts }
            }));
        }
        // A first and a last name may each be common where the full name is not.
        let part = |names| {
            noted.iter().find(|one| one.origin.is_whole && mentions(&one.origin.column, names))
        };
        if let Some(first) = part("firstname givenname")
            && let Some(last) = part("lastname familyname surname")
        {
            let column = format!("{}+{}", first.origin.column, last.origin.column);
            let text = format!("{} {}", first.text, last.text);
            noted.push(IdentifyingValue {
                text,
                origin: Origin { column, ..first.origin.clone() },
                contacts: Vec::new(),
            });
        }
        noted
    }
}

/// The texts in a document, each with its key. Inside an object, only keys that look personal count.
fn leaves<'a>(key: &'a str, value: &'a Json, is_wanted: bool, found: &mut Vec<(&'a str, String)>) {
    match value {
        Json::Object(fields) => fields.iter().for_each(|(key, inner)| {
            let is_personal = Personal::named(key, false).is_some_and(Personal::identifies);
            leaves(key, inner, is_personal, found);
        }),
        Json::Array(items) => items.iter().for_each(|item| leaves(key, item, is_wanted, found)),
        Json::String(text) if is_wanted && !text.trim().is_empty() => {
            found.push((key, text.clone()))
        }
        Json::Number(number) if is_wanted => found.push((key, number.to_string())),
        _ => {}
    }
}

/// The values at a path, in which `*` stands for every key or index.
fn at_path<'a>(document: &'a Json, path: &str) -> Vec<&'a Json> {
    let step = |value: &'a Json, step: &str| match value {
        Json::Object(fields) if step == "*" => fields.values().collect(),
        Json::Array(items) if step == "*" => items.iter().collect(),
        Json::Array(items) => Vec::from_iter(step.parse().ok().and_then(|at: usize| items.get(at))),
        _ => Vec::from_iter(value.get(step)),
    };
    path.split('.').fold(vec![document], |values, key| {
        values.into_iter().flat_map(|value| step(value, key)).collect()
    })
}
