//! What a column's name says about the row that it points to.

use lapse_planner::catalog::{Column, Table};
use lapse_planner::model::{Link, Model};

use super::words::{is_name_of, is_one_of, words};

/// The part that an account plays in a row.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Role {
    /// The column has the name of the accounts' table.
    Namesake,
    Owner,
    /// They made the row, perhaps for a team.
    Maker,
    Unknown,
    /// They only did something to it.
    Actor,
}

const OWNERS: &str = "user uid owner resourceowner author sender uploader holder userprofile";
const MAKERS: &str = "creator createdby authoredby postedby uploadedby submittedby writtenby";
const ACTORS: &str = "by last latest editor granter grantor approver reviewer assignee assigned assigner inviter moderator actor \
    acting modifier updater deleter admin manager referrer resolver closer impersonator causer verifier supervisor";

/// The words of a name before its `id`. `None` if it doesn't end so.
pub fn id_stem(name: &str) -> Option<Vec<String>> {
    let mut words = words(name);
    words.pop_if(|word| is_one_of(word, "id uuid"))?;
    (!words.is_empty()).then_some(words)
}

/// The column that says which table's id this one has: Rails' and Laravel's `NAME_type`, Django's content type, or a
/// history's `table_name`.
pub fn type_beside<'t>(table: &'t Table, column: &str) -> Option<&'t Column> {
    let stem = id_stem(column)?;
    table.columns.iter().find(|other| match words(&other.name).strip_prefix(&stem[..]) {
        Some([word]) => is_one_of(word, "type kind class model table"),
        _ => match &*words(&other.name).concat() {
            "contenttypeid" => stem == ["object"],
            "tablename" => is_one_of(&stem.concat(), "row record entity object"),
            _ => false,
        },
    })
}

impl Role {
    pub fn of(column: &str, accounts: &Table) -> Self {
        let mut name = id_stem(column).unwrap_or_else(|| words(column));
        if is_name_of(&name, accounts) {
            return Self::Namesake;
        }
        // The `user` in `created_by_user_id` says nothing of the role.
        if name.len() > 1 {
            name.pop_if(|last| last == "user" || is_name_of(std::slice::from_ref(last), accounts));
        }
        match name.concat() {
            whole if is_one_of(&whole, OWNERS) => Self::Owner,
            whole if is_one_of(&whole, MAKERS) => Self::Maker,
            _ if name.iter().any(|word| is_one_of(word, ACTORS)) => Self::Actor,
            _ => Self::Unknown,
        }
    }

    pub fn of_link(model: &Model, link: &Link) -> Self {
        let parent = &model[link.parent].table;
        link.columns().into_iter().map(|name| Self::of(name, parent)).min().unwrap_or(Self::Unknown)
    }

    pub fn owns(self) -> bool {
        self <= Self::Owner
    }
}

/// Whether the name alone suggests one or several accounts' ids.
pub fn names_a_person(column: &str, accounts: &Table) -> bool {
    let (stem, role) = (id_stem(column), Role::of(column, accounts));
    let name = stem.clone().unwrap_or_else(|| words(column));
    let Some(last) = name.last() else { return false };
    let is_person = is_one_of(last, OWNERS) && last != "uid"
        || is_one_of(last, "by creator recipient")
        || is_one_of(last, ACTORS) && !is_one_of(last, "last latest")
        || is_name_of(std::slice::from_ref(last), accounts);
    let is_sorting =
        name.iter().any(|word| is_one_of(word, "order ordered sort sorted group filter"));
    let is_a_maker = role <= Role::Maker || last == "by";
    !is_sorting && if stem.is_some() { is_person || role.owns() } else { is_a_maker }
}
