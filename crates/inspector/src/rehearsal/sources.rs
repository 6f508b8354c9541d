//! The values by which a subject could be recognized.

use lapse_advisor::guesses::{Personal, Role, ends_in, mentions, says_little};
use lapse_events::SubjectKind;
use lapse_planner::catalog::Column;
use lapse_planner::model::{DatasetId, LinkId, Value};
use lapse_planner::sql::{Cond, ROW, Statement};
use serde_json::Value as Json;

use super::plan::RehearsalPlan;

/// Tables in which an account has its own details, where others have those of its contacts.
const OWN_DETAILS: &str =
    "user email emailaddress address phone phonenumber profile identity alias handle username";

/// Some rows that describe the subject.
pub(super) struct Source {
    pub(super) dataset: String,
    pub(super) table: u32,
    /// Selects each row's address, and its columns as one JSON array.
    pub(super) sql: Statement,
    columns: Vec<Marked>,
}

struct Marked {
    name: String,
    /// The places in JSON that the policy rewrites.
    paths: Vec<String>,
    /// Whether the whole column is personal. If not, it is JSON of which only some keys may be.
    is_personal: bool,
}

/// How well a value tells one subject from the rest.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Distinctness {
    /// A mail address or a phone number. Another row that has it is most likely the same person's.
    Contact,
    Name,
    /// Many people have the same, as with a city.
    Common,
}

/// Has no `Debug`, since the text is personal.
pub(super) struct IdentifyingValue {
    /// The column that had it, or both columns of a full name.
    pub(super) columns: Vec<String>,
    pub(super) text: String,
    pub(super) distinctness: Distinctness,
    /// Whether it is all that its column has.
    pub(super) is_whole: bool,
}

impl RehearsalPlan<'_> {
    /// The subject's row, those of the accounts that go with it, and the rows beside these that have their details.
    pub(super) fn sources(&self) -> Vec<Source> {
        let (model, deletion, periods) = (self.model, &self.plan.deletion, &self.holds.periods);
        let roots = SubjectKind::ALL.into_iter().filter_map(|kind| model.root(kind));
        let mut sources = Vec::new();
        for root in roots.filter(|root| deletion.reaches(*root)) {
            let going = deletion.rows_of(root, periods);
            sources.extend(self.source(root, true, going.selections(ROW)));
            for &id in model[root].children.iter().filter(|link| self.has_details(**link)) {
                let child = model[id].child;
                let is_person = ends_in(&model[child].table.name, "user profile identity");
                let rows = deletion.rows_losing(id, periods).selections(ROW);
                sources.extend(self.source(child, is_person, rows));
            }
            for link in model.links_of(root).filter(|link| model[link.parent].kind.is_none()) {
                let goes = going.test_from_goals(ROW.next());
                let [own, others] =
                    [goes.clone(), goes.not()].map(|test| model.any_child(link, ROW, test));
                sources.extend(self.source(link.parent, false, vec![own.and(others.not())]));
            }
        }
        sources
    }

    fn has_details(&self, id: LinkId) -> bool {
        let (link, model) = (&self.model[id], self.model);
        let (child, columns) = (&model[link.child], link.columns());
        let mut roles = columns.iter().map(|name| Role::of(name, &model[link.parent].table));
        let is_actor = roles.any(|role| matches!(role, Role::Actor | Role::Maker));
        let is_one_to_one = child.table.unique.iter().any(|unique| *unique == columns);
        // A member's profile is not their workspace's.
        let is_a_members = model[link.parent].kind == Some(SubjectKind::Workspace)
            && model.links_of(link.child).any(|other| {
                model[other.parent].kind == Some(SubjectKind::Account) && self.role(other).owns()
            });
        let has_details = is_one_to_one || ends_in(&child.table.name, OWN_DETAILS);
        child.kind.is_none() && !is_actor && !is_a_members && has_details
    }

    fn source(&self, id: DatasetId, is_person: bool, selections: Vec<Cond>) -> Option<Source> {
        let (model, dataset) = (self.model, &self.model[id]);
        let mail = self.policy.mail.iter().flat_map(|mail| match dataset.kind {
            Some(SubjectKind::Account) => [Some(&mail.address), mail.name.as_ref()],
            Some(SubjectKind::Workspace) => [mail.workspace_name.as_ref(), None],
            None => [None, None],
        });
        let mail = Vec::from_iter(mail.flatten());
        let listed = &self.policy.datasets[&dataset.name].anonymize;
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
        if columns.is_empty() || selections.is_empty() {
            return None;
        }
        let values = columns.iter().map(|column| format!("to_jsonb({})", ROW.column(&column.name)));
        let values =
            format!("{}, to_jsonb(ARRAY[{}])", ROW.address(), Vec::from_iter(values).join(", "));
        let select =
            |rows| format!("SELECT {values} FROM {} {ROW}\nWHERE {rows}", dataset.table.sql());
        let sql = Statement::new(Vec::from_iter(selections.iter().map(select)).join("\nUNION\n"));
        Some(Source { dataset: dataset.name.clone(), table: dataset.table.oid, sql, columns })
    }
}

impl Source {
    /// The values in one row that its query gave.
    pub(super) fn values(&self, row: &Json) -> Vec<IdentifyingValue> {
        let mut noted = Vec::new();
        let values = row.as_array().into_iter().flatten();
        for (Marked { name, paths, is_personal }, value) in self.columns.iter().zip(values) {
            let mut found = Vec::new();
            leaves(name, value, *is_personal, &mut found);
            for path in paths {
                at_path(value, path).into_iter().for_each(|at| leaves(path, at, true, &mut found));
            }
            let is_whole = !(value.is_object() || value.is_array());
            noted.extend(found.into_iter().map(|(key, text)| IdentifyingValue {
                columns: vec![name.clone()],
                text,
                distinctness: distinctness(key),
                is_whole,
            }));
        }
        // A first and a last name may each be common where the full name is not.
        let part =
            |names| noted.iter().find(|one| one.is_whole && mentions(&one.columns[0], names));
        if let Some(first) = part("firstname givenname")
            && let Some(last) = part("lastname familyname surname")
        {
            let columns = [&first.columns[..], &last.columns].concat();
            let text = format!("{} {}", first.text, last.text);
            noted.push(IdentifyingValue { columns, text, ..*first });
        }
        noted
    }
}

fn distinctness(name: &str) -> Distinctness {
    match Personal::named(name, true) {
        Some(Personal::MailAddress | Personal::Phone) => Distinctness::Contact,
        _ if says_little(name) => Distinctness::Common,
        _ => Distinctness::Name,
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
