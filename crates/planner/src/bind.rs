//! Resolves the policy's names against the catalog.

mod links;
mod members;
mod owners;

use lapse_events::SubjectKind;
use lapse_policy::{self as policy, KeyPath, Policy, Problem, Retention, Rewrite};

use crate::assignment::Assignment;
use crate::catalog::{Catalog, Column, Kind, Table};
use crate::check::out_of_reach;
use crate::clock::{Clock, Reading};
use crate::key::Key;
use crate::model::{Dataset, Model, Span};
use crate::quirks::{Quirk, Quirks};

/// The column that tells when a row was written, unless the policy names another.
const CREATED: &str = "created_at";

type Found<T> = Result<T, Box<Problem>>;

impl Model {
    /// Fails, with every problem found, if a name doesn't resolve.
    pub fn bind(policy: &Policy, catalog: &Catalog) -> Result<Self, Vec<Problem>> {
        let model = Self::bind_around_faults(policy, catalog);
        if model.first_fault().is_some() { Err(model.problems) } else { Ok(model) }
    }

    /// Binds what it can. A [`crate::Plan`] then refuses the tasks that a fault could mislead.
    pub fn bind_around_faults(policy: &Policy, catalog: &Catalog) -> Self {
        Self::bind_with_quirks(policy, catalog, &Quirks::default())
    }

    /// The same where not every table is plain.
    pub fn bind_with_quirks(policy: &Policy, catalog: &Catalog, quirks: &Quirks) -> Self {
        let mut binder =
            Binder { policy, catalog, quirks, model: Self::default(), unresolved: Vec::new() };
        for (name, declared) in &policy.datasets {
            let dataset = binder.dataset(name, declared);
            binder.model.datasets.push(dataset);
        }
        binder.links();
        owners::find_chains(&mut binder.model, policy);
        binder.members();
        let Binder { mut model, unresolved, .. } = binder;
        model.problems.extend(crate::check::uncovered_tables(
            policy,
            catalog,
            &quirks.out_of_reach,
        ));
        let problems = crate::check::problems(&model, policy, catalog);
        model.problems.extend(problems);
        // What else seems wrong with a faulty dataset mostly follows from the fault.
        let mut problems = std::mem::take(&mut model.problems);
        problems.retain(|problem| {
            problem
                .dataset()
                .and_then(|name| model.named(name))
                .is_none_or(|id| model[id].fault.is_none())
        });
        model.problems = [unresolved, problems].concat();
        model
    }
}

struct Binder<'a> {
    policy: &'a Policy,
    catalog: &'a Catalog,
    quirks: &'a Quirks,
    model: Model,
    unresolved: Vec<Problem>,
}

impl<'a> Binder<'a> {
    fn note<T>(&mut self, found: Found<T>) -> Option<T> {
        found.map_err(|problem| self.unresolved.push(*problem)).ok()
    }

    fn dataset(&mut self, name: &str, declared: &policy::Dataset) -> Dataset {
        let (policy, catalog, at) = (self.policy, self.catalog, KeyPath::dataset(name));
        let (kind, known) = (policy.kind_of(name), self.unresolved.len());
        let Some(table) = self.note(self.table_in_reach(name, declared)) else {
            let fault = self.unresolved.last().cloned();
            return Dataset {
                name: name.to_owned(),
                kind,
                is_credential: declared.revoke,
                fault,
                ..Dataset::default()
            };
        };
        let quirks = self.quirks.of(table.oid);
        for (cause, fix) in quirks.iter().filter_map(Quirk::obstacle) {
            self.unresolved
                .push(Problem::error(at.clone(), format!("{} {cause}", table.label())).fix(fix));
        }
        let key = self.note(key(table, name, declared));
        if kind.is_some() && key.is_some() {
            self.note(id_key(policy, catalog, name));
        }
        let created = self.created(table, at.join("created"), declared);
        let clock = declared.clock.0.iter().filter_map(|name| {
            self.note(reading(table, at.join("clock"), name, declared)).map(|r| (name.clone(), r))
        });
        let clock = Clock(clock.collect());
        let hold_flag = declared
            .hold_flag
            .as_ref()
            .and_then(|name| self.note(hold_flag(table, at.join("hold_flag"), name)));
        let disable = kind.map_or(Vec::new(), |kind| self.disabling(table, kind));
        let (fault, known) = (self.unresolved.get(known).cloned(), self.unresolved.len());

        let clear = self.clearing(table, at.join("clearable"), declared);
        let files = declared
            .files
            .iter()
            .filter_map(|name| self.note(file(table, at.join("files"), name)))
            .collect();
        let rules = declared.anonymize.iter().map(|(name, rule)| (name.as_str(), rule.clone()));
        let mut rewrite = self.assignments(table, at.join("anonymize"), rules);
        let is_new = |rule: &&Assignment| !declared.anonymize.contains_key(&rule.column.name);
        rewrite.extend(disable.iter().filter(is_new).cloned());

        let inbound = catalog.foreign_keys.iter().filter(|key| key.parent == table.oid);
        Dataset {
            name: name.to_owned(),
            table: table.clone(),
            quirks: quirks.to_vec(),
            key: key.unwrap_or_default(),
            kind,
            referenced_by: inbound.map(|key| key.oid).collect(),
            clock,
            created,
            delete_after: declared.delete_after.as_ref().map(|after| span(policy, after)),
            anonymize_after: declared.anonymize_after.as_ref().map(|after| span(policy, after)),
            expire_if: declared.expire_if.clone(),
            delete_only_anonymized: declared.delete_only_anonymized,
            drops_partitions: declared.drop_partitions,
            floor: declared.keep_at_least,
            immutable: declared.immutable,
            is_credential: declared.revoke,
            hold_flag,
            rewrite,
            disable,
            clear,
            files,
            prefix: kind.and_then(|kind| policy.root(kind)?.prefix.clone()),
            fault,
            own_fault: self.unresolved.get(known).cloned(),
            ..Dataset::default()
        }
    }

    fn table_in_reach(&self, name: &str, declared: &policy::Dataset) -> Found<&'a Table> {
        table(self.catalog, name, declared).map_err(|missing| {
            self.quirks.out_of_reach.table(declared.table_name(name)).map_or(missing, |table| {
                Problem::error(KeyPath::dataset(name), out_of_reach(table))
                    .fix("list it under `ignore`, and run another Lapse where its rows are")
                    .into()
            })
        })
    }

    fn created(&mut self, table: &Table, at: KeyPath, declared: &policy::Dataset) -> Clock {
        let name = declared.created.as_deref().unwrap_or(CREATED);
        let found = reading(table, at, name, declared);
        let reading = match declared.created {
            Some(_) => self.note(found),
            // A date can't tell which side of a request a row of that day is on.
            None if table.column(name).is_some_and(|column| column.kind() == Kind::Date) => None,
            None => found.ok().filter(|reading| !matches!(reading, Reading::Epoch(_))),
        };
        Clock(reading.map(|reading| (name.to_owned(), reading)).into_iter().collect())
    }

    /// A column gets its `anonymize` value, or else NULL.
    fn clearing(
        &mut self,
        table: &Table,
        at: KeyPath,
        declared: &policy::Dataset,
    ) -> Vec<Assignment> {
        let mut clear = Vec::new();
        for (index, name) in declared.clearable.iter().enumerate() {
            let Some(column) = self.note(column(table, at.join(index), name)) else { continue };
            match Assignment::new(column, declared.anonymize.get(name).unwrap_or(&Rewrite::Null)) {
                Ok(assignment) => clear.push(assignment),
                Err((message, _)) => self.model.problems.push(
                    Problem::warning(
                        at.join(index),
                        format!("{message}, so no request can clear it"),
                    )
                    .fix("give it a value in `anonymize`"),
                ),
            }
        }
        clear
    }

    fn disabling(&mut self, table: &Table, kind: SubjectKind) -> Vec<Assignment> {
        let values = self.policy.root(kind).into_iter().flat_map(|root| &root.disable);
        let rules = values.map(|(name, value)| (name.as_str(), Rewrite::Value(value.clone())));
        self.assignments(table, KeyPath::top(kind.as_str()).join("disable"), rules)
    }

    fn assignments<'r>(
        &mut self,
        table: &Table,
        at: KeyPath,
        rules: impl Iterator<Item = (&'r str, Rewrite)>,
    ) -> Vec<Assignment> {
        let assignment = |name: &str, rule: &Rewrite| {
            Assignment::new(column(table, at.join(name), name)?, rule)
                .map_err(|(message, fix)| Box::new(Problem::error(at.join(name), message).fix(fix)))
        };
        rules.filter_map(|(name, rule)| self.note(assignment(name, &rule))).collect()
    }
}

fn span(policy: &Policy, retention: &Retention) -> Span {
    match retention {
        Retention::Fixed(period) => Span::Fixed(*period),
        Retention::Setting(name) => match policy.settings.get(name) {
            Some(setting) => Span::Setting(name.clone(), setting.clone()),
            None => Span::Fixed(None),
        },
    }
}

pub(crate) fn id_key(policy: &Policy, catalog: &Catalog, name: &str) -> Found<Key> {
    let at = KeyPath::dataset(name);
    let declared = policy.datasets.get(name).ok_or_else(|| {
        Problem::error(at.clone(), "the policy has no such dataset")
            .suggest(name, policy.datasets.keys().map(String::as_str))
    })?;
    let table = table(catalog, name, declared)?;
    Key::new(table.sql(), &key(table, name, declared)?).ok_or_else(|| {
        let message = format!("no id can name a row of `{name}`");
        Problem::error(at, message).fix("set `key` to one integer, uuid or text column").into()
    })
}

fn table<'c>(catalog: &'c Catalog, name: &str, declared: &policy::Dataset) -> Found<&'c Table> {
    let written = declared.table_name(name);
    catalog.table(written).ok_or_else(|| {
        let labels: Vec<_> = catalog.tables.iter().map(Table::label).collect();
        Problem::error(
            KeyPath::dataset(name).join("table"),
            format!("there is no table `{written}`"),
        )
        .suggest(written, labels.iter().map(String::as_str))
        .into()
    })
}

fn key(table: &Table, name: &str, declared: &policy::Dataset) -> Found<Vec<Column>> {
    let names = declared.key.as_ref().map_or(&table.primary_key, |key| &key.0);
    columns(table, KeyPath::dataset(name).join("key"), names)
}

fn columns(table: &Table, at: KeyPath, names: &[String]) -> Found<Vec<Column>> {
    names.iter().map(|name| column(table, at.clone(), name).cloned()).collect()
}

pub(crate) fn column<'t>(table: &'t Table, at: KeyPath, name: &str) -> Found<&'t Column> {
    table.column(name).ok_or_else(|| {
        Problem::error(at, format!("{} has no column `{name}`", table.label()))
            .suggest(name, table.columns.iter().map(|column| column.name.as_str()))
            .into()
    })
}

fn reading(table: &Table, at: KeyPath, name: &str, declared: &policy::Dataset) -> Found<Reading> {
    let column = column(table, at.clone(), name)?;
    let fix = match (column.kind(), declared.clock_unit) {
        (Kind::Timestamp | Kind::Date, _) => return Ok(Reading::Local),
        (Kind::TimestampTz, _) => return Ok(Reading::Zoned),
        (Kind::Integer { .. }, Some(unit)) => return Ok(Reading::Epoch(unit)),
        (Kind::Integer { .. }, None) => "set `clock_unit` to \"seconds\" or \"milliseconds\"",
        _ => "use a timestamp, a date or an integer",
    };
    let message = format!("the clock `{name}` is a {}", column.declared_type);
    Err(Problem::error(at, message).fix(fix).into())
}

fn file(table: &Table, at: KeyPath, name: &str) -> Found<Column> {
    let column = column(table, at.clone(), name)?;
    if !column.kind().is_text() && !column.is_text_array() && column.kind() != Kind::Uuid {
        let message = format!("`{name}` is a {}, which holds no object key", column.declared_type);
        return Err(Problem::error(at, message)
            .fix("use a text or uuid column, or a text array")
            .into());
    }
    Ok(column.clone())
}

fn hold_flag(table: &Table, at: KeyPath, name: &str) -> Found<String> {
    let column = column(table, at.clone(), name)?;
    if column.kind() != Kind::Boolean {
        let message = format!("the hold flag `{name}` is a {}", column.declared_type);
        return Err(Problem::error(at, message).fix("use a boolean column").into());
    }
    Ok(name.to_owned())
}
