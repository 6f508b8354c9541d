//! Which stored objects are the account's.

use std::collections::{BTreeSet, HashMap};

use lapse_events::SubjectKind::Account;
use lapse_ledger::Tx;
use lapse_planner::catalog::{Column, Kind};
use lapse_planner::model::{Dataset, DatasetId, Folder, Model};
use lapse_planner::rules::Authorship;
use lapse_planner::sql::{Cond, ROW, Statement};
use lapse_rulebook::{Error, Values};
use regex_lite::{Regex, escape};

use crate::disclosure::Disclosure;

/// A text array of the objects in these columns, and of the row's folders.
pub(super) fn of_row(
    model: &Model,
    dataset: &Dataset,
    columns: &[&Column],
    has_folders: bool,
) -> String {
    let each = |kind: &str, keys: String| {
        format!(
            " || ARRAY(SELECT '{kind}:' || key COLLATE \"C\" FROM unnest({keys}) key WHERE key <> '')"
        )
    };
    let files = columns.iter().filter(|column| dataset.is_file(column)).map(|column| {
        each(if column.is_large_object() { "large" } else { "file" }, model.keys(dataset, column))
    });
    let is_shown = |column: &Column| {
        dataset.is_key(&column.name) || columns.iter().any(|own| own.name == column.name)
    };
    let made = dataset.made_keys.iter().filter(|key| has_folders && key.columns().all(is_shown));
    let files = files.chain(
        made.map(|key| each("file", format!("ARRAY[{}]", model.made_key(dataset, key, ROW)))),
    );
    let folders = dataset.folders.iter().filter(|_| has_folders);
    let folders =
        folders.map(|folder| each("folder", format!("ARRAY[{}]", model.folder(dataset, folder))));
    format!("ARRAY[]::text[]{}", String::from_iter(files.chain(folders)))
}

/// The innermost folder that is named after a row says whose an object is.
pub struct Folders {
    owners: Option<Statement>,
    named: Option<Statement>,
    /// The forms of folders, each with whether it shows by itself that a folder was some person's.
    forms: Vec<(Regex, bool)>,
}

impl Folders {
    pub(super) fn new(disclosure: &Disclosure, rule: &Authorship) -> Self {
        let model = rule.model;
        let is_own = |id: DatasetId| match disclosure.of_dataset(id) {
            Some(_) => Cond::FALSE,
            None if model[id].has_owner(Account) => rule.is_own(id, ROW),
            // A team's folder is no other person's.
            None => rule.is_withheld(id, ROW).not(),
        };
        let mut forms = Vec::new();
        for dataset in &model.datasets {
            let own = dataset.own_folder().filter(|_| dataset.kind == Some(Account));
            let is_personal = dataset.kind == Some(Account) || dataset.has_owner(Account);
            let all = dataset.folders.iter().chain(&own);
            forms.extend(
                all.filter_map(|folder| Some((form(folder)?, is_personal && is_telling(folder)))),
            );
        }
        Self { owners: model.owners_of_folders(is_own), named: model.named_keys(), forms }
    }

    /// Those of the keys that lie in nobody else's folder, nor in that of a row which has gone. `listed_in` is the folder in which they were found, if no row
    /// of the account's names them. Such a key goes by any row that does.
    pub async fn own<'k>(
        &self,
        tx: &mut Tx,
        values: Values<'_>,
        keys: &'k [String],
        listed_in: Option<&str>,
    ) -> Result<Vec<&'k String>, Error> {
        let folders = |key: &'k String| key.rmatch_indices('/').map(move |(at, _)| &key[..=at]);
        let mut is_own = HashMap::new();
        if let Some(query) = &self.owners {
            let all = BTreeSet::from_iter(keys.iter().flat_map(folders));
            let all = Vec::from_iter(all.into_iter().map(str::to_owned));
            for (folder, passes) in
                (Values { keys: Some(&all), ..values }).all::<(String, bool)>(tx, query).await?
            {
                *is_own.entry(folder).or_insert(true) &= passes;
            }
        }
        let mut named = BTreeSet::new();
        if let Some(query) = self.named.as_ref().filter(|_| listed_in.is_some()) {
            named.extend(Values { keys: Some(keys), ..values }.column::<String>(tx, query).await?);
        }
        let verdict = |folder: &str| {
            let is_inside = listed_in.is_some_and(|outer| folder.len() > outer.len());
            let is_deserted = self
                .forms
                .iter()
                .any(|(form, is_personal)| (is_inside || *is_personal) && form.is_match(folder));
            is_own.get(folder).copied().or(is_deserted.then_some(false))
        };
        let passes = |key: &&'k String| {
            !named.contains(*key) && folders(key).find_map(verdict) != Some(false)
        };
        Ok(keys.iter().filter(passes).collect())
    }
}

fn form(folder: &Folder) -> Option<Regex> {
    let part = |(column, after): &(Column, String)| {
        let value = match column.kind() {
            Kind::Uuid => "[0-9a-fA-F-]{36}",
            kind if kind.is_number() => "-?[0-9]+",
            _ => "[^/]+",
        };
        format!("{value}{}", escape(after))
    };
    let rest = String::from_iter(folder.columns.iter().map(part));
    Regex::new(&format!("^{}{rest}$", escape(&folder.start))).ok()
}

/// A form like `{name}/` fits any folder.
fn is_telling(folder: &Folder) -> bool {
    !folder.start.is_empty()
        || folder.columns.iter().any(|(column, after)| after != "/" || !column.kind().is_text())
}
