//! What a copy of one account's data has. Each query takes the account in `$ids`.

mod objects;
mod scrubbing;
mod tokens;

use lapse_advisor::guesses::{names_a_handler, unlinked_ids, unlinked_parents};
use lapse_events::SubjectKind::Account;
use lapse_planner::catalog::Column;
use lapse_planner::model::{DatasetId, LinkId};
use lapse_planner::rules::Authorship;
use lapse_planner::sql::{Cond, ROW, Statement};
use lapse_planner::statements::{any_of, count, is_among};
use lapse_policy::Extract;
use lapse_policy::quoting::key;

pub use self::objects::Folders;
pub use self::scrubbing::{Scrubbed, Scrubber};
pub use self::tokens::are_mostly_secrets;
use crate::disclosure::{Disclosure, Omission, Reason};

/// How many values of a column are looked at, and how many of the account's secrets in one table are known by value.
const SAMPLE: usize = 200;
const MOST_SECRETS: usize = 10_000;

pub struct Extraction<'a> {
    pub disclosure: &'a Disclosure<'a>,
    rule: Authorship<'a>,
}

/// Rows of one dataset that have the same columns in the copy.
pub struct Selection {
    pub fields: Vec<Field>,
    /// Selects each field as JSON text or NULL, and then an array of the row's objects, each like `file:KEY`,
    /// `folder:KEY` or `large:OID`.
    pub rows: Statement,
}

pub struct Field {
    pub name: String,
    /// Whether a value that looks random is given out all the same.
    pub is_trusted: bool,
}

impl<'a> Extraction<'a> {
    /// Fails if the policy names a column that isn't there, since it may have been renamed.
    pub fn new(disclosure: &'a Disclosure<'a>, is_heir: bool) -> Result<Self, String> {
        let model = disclosure.model;
        for id in model.ids() {
            let (dataset, mut names) = (&model[id], disclosure.declared(id).extract_columns.keys());
            if let Some(key) = names.find(|key| dataset.table.column(key).is_none()) {
                return Err(format!(
                    "`extract_columns` names `{key}`, which `{}` doesn't have",
                    dataset.name
                ));
            }
        }
        let handlers = disclosure.links(|link| disclosure.is_to_handler(link));
        let unread = |id: DatasetId| {
            let people = unlinked_ids(model, Account, &model[id].table)
                .filter(|own| !names_a_handler(&own.name));
            let all = people
                .map(|own| (own, true))
                .chain(unlinked_parents(model, id).map(|own| (own, false)));
            all.filter(|_| model[id].kind.is_none())
                .map(|(own, is_account)| (own.name.clone(), is_account))
                .collect()
        };
        let rule = Authorship {
            model,
            withholding: disclosure.withholding_links(),
            handlers,
            unread: model.ids().map(unread).collect(),
            is_heir,
        };
        Ok(Self { disclosure, rule })
    }

    pub fn folders(&self) -> Folders {
        Folders::new(self.disclosure, &self.rule)
    }

    /// The datasets that could have rows of the account's.
    pub fn datasets(&self) -> impl Iterator<Item = DatasetId> {
        self.rule.model.ids().filter(|id| !self.related(*id).is_empty())
    }

    /// Counts the rows that could be the account's, including those that are given out.
    pub fn count_related(&self, id: DatasetId) -> Statement {
        count(&self.rule.model[id], self.is_related(id))
    }

    /// The columns that their names allow, and why the others are left out.
    pub fn columns(&self, id: DatasetId) -> (Vec<&'a Column>, Vec<Omission>) {
        let (mut columns, mut omissions) = (Vec::new(), Vec::new());
        for column in &self.rule.model[id].table.columns {
            match self.disclosure.of_column(id, column) {
                Some(omission) => omissions.push(omission),
                None => columns.push(column),
            }
        }
        (columns, omissions)
    }

    /// Selects some of anybody's values in the column, with what to say if they look like secrets. `None` if they
    /// wouldn't matter.
    pub fn sample(&self, id: DatasetId, column: &Column) -> Option<(Statement, Omission)> {
        let (table, value) = (self.rule.model[id].table.sql(), ROW.column(&column.name));
        let sql = format!(
            "SELECT value FROM (SELECT left({value}::text, 1000) FROM {table} {ROW} LIMIT {SAMPLE}) sample (value) WHERE value <> ''"
        );
        (column.kind().is_text() && !self.is_trusted(id, column)).then(|| {
            (Statement::new(sql), self.disclosure.omit_column(id, &column.name, Reason::Secret))
        })
    }

    /// Selects the account's secrets in the dataset, of which other rows may have copies.
    pub fn secrets(&self, id: DatasetId) -> Option<Statement> {
        let (disclosure, dataset) = (self.disclosure, &self.rule.model[id]);
        let has_credentials =
            disclosure.of_dataset(id).is_some_and(|own| own.reason == Reason::Secret);
        let is_secret = |column: &&Column| {
            let is_its_key =
                has_credentials && matches!(&dataset.key[..], [key] if key.name == column.name);
            let is_named = disclosure.is_named_secret(id, column)
                && disclosure.of_column(id, column).is_some();
            !column.kind().is_number() && (is_its_key || is_named)
        };
        let columns = dataset.table.columns.iter().filter(is_secret);
        let values = Vec::from_iter(
            columns.map(|own| format!("{}::text COLLATE \"C\"", ROW.column(&own.name))),
        );
        // A gap where a hidden row's value was would show that there is such a row.
        (!values.is_empty() && !disclosure.is_hidden(id)).then(|| {
            Statement::new(format!(
                "SELECT DISTINCT value FROM {} {ROW}, unnest(ARRAY[{}]) value\n\
                 WHERE {} AND length(value) < 1000 LIMIT {MOST_SECRETS}",
                dataset.table.sql(),
                values.join(", "),
                self.is_related(id)
            ))
        })
    }

    /// The account's own rows, and then those of each link that limits the columns.
    pub fn selections(&self, id: DatasetId, columns: &[&Column]) -> Vec<Selection> {
        let (dataset, own) = (&self.rule.model[id], self.rule.own(id, ROW));
        let mut taken = Cond::any((!own.is_empty()).then(|| is_among(&any_of(dataset, own))));
        let mut all = Vec::from_iter(
            (taken != Cond::FALSE).then(|| self.selection(id, columns, &taken, true)),
        );
        for (link, names) in self.limited_links(id) {
            let columns =
                Vec::from_iter(columns.iter().copied().filter(|own| names.contains(&own.name)));
            let rows = self.rule.leads_to_own(link, ROW);
            all.push(self.selection(id, &columns, &rows.clone().and(taken.clone().not()), false));
            taken = Cond::any([taken, rows]);
        }
        all
    }

    /// For each link that could settle whose a row is: a count of the rows that it would add, and its new line.
    pub fn remedies(&self, id: DatasetId) -> Vec<(Statement, String)> {
        let (rule, model) = (&self.rule, self.rule.model);
        let is_left = Cond::any([rule.is_own(id, ROW), rule.is_withheld(id, ROW)]).not();
        let remedy = |(index, link): (usize, LinkId)| {
            let (link, declared) = (&model[link], &self.disclosure.declared(id).links[index]);
            // The whole row would pass from its owner's extract into that of somebody who only handled it.
            let marked = Some(match self.disclosure.is_to_handler(link) {
                true => {
                    Extract::Columns(model[id].key.iter().map(|key| key.name.clone()).collect())
                }
                false => Extract::Whole(true),
            });
            let leads = model.any_parent(link, ROW, rule.is_own(link.parent, ROW.next()));
            let rows = Cond::all([self.is_related(id), leads, is_left.clone()]);
            let line = lapse_policy::Link { extract: marked, ..declared.clone() };
            let line = format!("in datasets.{}.links: {line}", key(&model[id].name));
            (declared.extract.is_none() && rows != Cond::FALSE)
                .then(|| (count(&model[id], rows), line))
        };
        model.declared_links(id).filter_map(remedy).collect()
    }

    fn limited_links(&self, id: DatasetId) -> impl Iterator<Item = (LinkId, &Vec<String>)> {
        let model = self.rule.model;
        model[id].links.iter().filter_map(|link| match &model[*link].extract {
            Some(Extract::Columns(names)) => Some((*link, names)),
            _ => None,
        })
    }

    fn related(&self, id: DatasetId) -> Vec<Cond> {
        let limited = self.limited_links(id).map(|(link, _)| self.rule.leads_to_own(link, ROW));
        self.rule.related(id, ROW).into_iter().chain(limited).collect()
    }

    fn is_related(&self, id: DatasetId) -> Cond {
        is_among(&any_of(&self.rule.model[id], self.related(id)))
    }

    fn is_trusted(&self, id: DatasetId, column: &Column) -> bool {
        self.disclosure.declared(id).extract_columns.contains_key(&column.name)
            || self.disclosure.has_ids(id, column)
    }

    fn selection(
        &self,
        id: DatasetId,
        columns: &[&Column],
        rows: &Cond,
        has_folders: bool,
    ) -> Selection {
        let (model, dataset) = (self.rule.model, &self.rule.model[id]);
        let values = columns.iter().map(|column| format!("({})::text, ", column.to_jsonb(ROW)));
        let objects = objects::of_row(model, dataset, columns, has_folders);
        let field = |column: &&Column| Field {
            name: column.name.clone(),
            is_trusted: self.is_trusted(id, column),
        };
        let (values, table) = (String::from_iter(values), dataset.table.sql());
        Selection {
            fields: columns.iter().map(field).collect(),
            rows: Statement::new(format!(
                "SELECT {values}{objects} FROM {table} {ROW} WHERE {rows}"
            )),
        }
    }
}
