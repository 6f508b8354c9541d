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
    /// Such as a city.
    Common,
}

/// Has no `Debug`, since the text is personal.
pub(super) struct IdentifyingValue {
    /// There are two for a full name that is put together.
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
        let is_actor = columns.iter().any(|name| {
            matches!(Role::of(name, &model[link.parent].table), Role::Actor | Role::Maker)
        });
        let is_one_to_one = child.table.unique.iter().any(|unique| *unique == columns);
        // A member's profile is not their workspace's.
        let is_a_members = model[link.parent].kind == Some(SubjectKind::Workspace)
            && model.links_of(link.child).any(|other| {
                model[other.parent].kind == Some(SubjectKind::Account) && self.role(other).owns()
            });
        child.kind.is_none()
            && !is_actor
            && !is_a_members
            && (is_one_to_one || ends_in(&child.table.name, OWN_DETAILS))
    }

    fn source(&self, id: DatasetId, is_person: bool, selections: Vec<Cond>) -> Option<Source> {
        let (model, dataset) = (self.model, &self.model[id]);
        let mail = self.policy.mail.iter().flat_map(|mail| match dataset.kind {
            Some(SubjectKind::Account) => [Some(&mail.address), mail.name.as_ref()],
            Some(SubjectKind::Workspace) => [mail.workspace_name.as_ref(), None],
            None => [None, None],
        });
        let mail = Vec::from_iter(mail.flatten());
        let marked = |column: &Column| {
            let rule = dataset.rewrite_of(&column.name);
            let by_name = Personal::of(column, is_person);
            let is_link = model
                .links_of(id)
                .any(|link| link.holds_id && link.is_plain() && link.has_column(&column.name));
            let is_listed =
                self.policy.datasets[&dataset.name].anonymize.contains_key(&column.name)
                    || mail.contains(&&column.name);
            let has_text = column.holds_text() || column.base_type == "inet";
            let is_wanted =
                by_name.is_some_and(Personal::identifies) && column.base_type != "bytea";
            let paths = match rule.map(|rule| &rule.value) {
                Some(Value::Paths(paths)) => paths.iter().map(|(path, _)| path.0.clone()).collect(),
                _ => Vec::new(),
            };
            let is_personal = is_wanted || is_listed && has_text && !column.is_json();
            let may_have_some = column.is_json() && (is_person || is_listed);
            (!is_link && (is_personal || may_have_some)).then(|| Marked {
                name: column.name.clone(),
                paths,
                is_personal,
            })
        };
        let columns = Vec::from_iter(dataset.table.columns.iter().filter_map(marked));
        let values = columns.iter().map(|column| format!("to_jsonb({})", ROW.column(&column.name)));
        let values =
            format!("{}, to_jsonb(ARRAY[{}])", ROW.address(), Vec::from_iter(values).join(", "));
        let select =
            |rows| format!("SELECT {values} FROM {} {ROW}\nWHERE {rows}", dataset.table.sql());
        let sql = Statement::new(Vec::from_iter(selections.iter().map(select)).join("\nUNION\n"));
        (!columns.is_empty() && !selections.is_empty()).then(|| Source {
            dataset: dataset.name.clone(),
            table: dataset.table.oid,
            sql,
            columns,
        })
    }
}

impl Source {
    /// The values in one row that its query gave.
    pub(super) fn values(&self, row: &Json) -> Vec<IdentifyingValue> {
        let mut noted = Vec::new();
        for (Marked { name, paths, is_personal }, value) in
            self.columns.iter().zip(row.as_array().into_iter().flatten())
        {
            let mut found = Vec::new();
            leaves(name, value, *is_personal, &mut found);
            for path in paths {
                at_path(value, &Vec::from_iter(path.split('.')), &mut |inner| {
                    leaves(path, inner, true, &mut found)
                });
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
        let full = part("firstname givenname").zip(part("lastname familyname surname")).map(
            |(first, last)| IdentifyingValue {
                columns: [&first.columns[..], &last.columns].concat(),
                text: format!("{} {}", first.text, last.text),
                ..*first
            },
        );
        noted.extend(full);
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

fn at_path<'a>(value: &'a Json, path: &[&str], visit: &mut impl FnMut(&'a Json)) {
    let Some((step, rest)) = path.split_first() else { return visit(value) };
    let is_chosen = |key: &str| *step == "*" || key == *step;
    let is_place = |index: usize| *step == "*" || step.parse() == Ok(index);
    for (_, inner) in value.as_object().into_iter().flatten().filter(|(key, _)| is_chosen(key)) {
        at_path(inner, rest, visit);
    }
    for (_, inner) in
        (0..).zip(value.as_array().into_iter().flatten()).filter(|(index, _)| is_place(*index))
    {
        at_path(inner, rest, visit);
    }
}
