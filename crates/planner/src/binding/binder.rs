//! Resolves each dataset, and notes the names that fail.

use lapse_events::SubjectKind;
use lapse_policy::{
    self as policy, Concern, Extract, KeyPath, Policy, Problem, Retention, Rewrite,
};

use super::names::{
    Found, column, error, file, folder, hold_flag, key, made_key, out_of_reach, reading, table,
};
use crate::catalog::{Catalog, Kind, Table, is_utc};
use crate::model::{Assignment, Clock, Dataset, Key, Model, Span, Written};

pub(super) struct Binder<'a> {
    pub(super) policy: &'a Policy,
    pub(super) catalog: &'a Catalog,
    pub(super) model: Model,
    pub(super) unresolved: Vec<Problem>,
}

impl<'a> Binder<'a> {
    pub(super) fn note<T>(&mut self, found: Found<T>) -> Option<T> {
        found.map_err(|problem| self.unresolved.push(*problem)).ok()
    }

    pub(super) fn dataset(&mut self, name: &str, declared: &policy::Dataset) -> Dataset {
        let (policy, catalog, at) = (self.policy, self.catalog, KeyPath::dataset(name));
        let (kind, known) = (policy.kind_of(name), self.unresolved.len());
        let named = Dataset {
            name: name.to_owned(),
            kind,
            is_credential: declared.revoke,
            ..Dataset::default()
        };
        let Some(table) = self.note(self.table_in_reach(name, declared)) else {
            let fault = self.unresolved.last().cloned();
            return Dataset { fault, ..named };
        };
        let stated_zone = policy.time_zone_of(declared);
        let zone = stated_zone.filter(|zone| !is_utc(zone)).cloned();
        let table = &in_zone(table, &zone);
        for (cause, fix) in &table.obstacles {
            let message = format!("{} {cause}", table.label());
            self.unresolved.push(Problem::error(at.clone(), message).fix(*fix));
        }
        let key = self.note(key(table, name, declared));
        if kind.is_some() && key.is_some() {
            self.note(Key::of(policy, catalog, name));
        }
        let created =
            Clock { zone: zone.clone(), ..self.created(table, at.join("created"), declared) };
        let clock = Clock {
            from_year_end: declared.counts_from.is_some(),
            zone: zone.clone(),
            ..self.clock(table, at.join("clock"), &declared.clock.0, declared)
        };
        let flag = declared.hold_flag.as_ref();
        // A flag that a migration has brought keeps its rows until somebody says that it is none.
        let is_open = |own: &String| {
            !declared.revoke && !policy.accept.has(Concern::HoldFlag, &format!("{name}.{own}"))
        };
        let hold_flag = match flag {
            Some(name) => self.note(hold_flag(table, at.join("hold_flag"), name)),
            None => table.legal_hold_flag().map(|own| own.name.clone()).filter(is_open),
        };
        let disable = kind.map_or(Vec::new(), |kind| self.disabling(table, kind));
        let (fault, known) = (self.unresolved.get(known).cloned(), self.unresolved.len());

        let root = kind.and_then(|kind| policy.root(kind));
        let inactive = root.and_then(|root| root.inactive.as_ref()).map(|rule| {
            let at = KeyPath::top("account").join("inactive").join("clock");
            (Clock { zone, ..self.clock(table, at, &rule.clock.0, declared) }, rule.after)
        });
        let clear = self.clearing(table, name);
        let is_column = |name: &&String| !name.contains(['{', '}']) || table.column(name).is_some();
        let (files, patterns): (Vec<_>, Vec<_>) = declared.files.iter().partition(is_column);
        let files = files
            .into_iter()
            .filter_map(|name| self.note(file(table, at.join("files"), name)))
            .collect();
        let made_key = |text| made_key(table, key.as_deref(), at.join("files"), text);
        let made_keys = patterns.into_iter().filter_map(|text| self.note(made_key(text))).collect();
        let folder = |own| folder(table, key.as_deref(), at.join("folders"), own);
        let folders = declared.folders.iter().filter_map(|own| self.note(folder(own))).collect();
        let rules = declared.anonymize.iter().map(|(name, rule)| (name.as_str(), rule.clone()));
        let mut rewrite = self.assignments(table, at.join("anonymize"), rules);
        let is_new = |rule: &&Assignment| !declared.anonymize.contains_key(&rule.column.name);
        rewrite.extend(disable.iter().filter(is_new).cloned());

        // No deletion depends on the columns of an extract, so a missing one is no fault.
        let named_columns = declared.extract_columns.keys();
        let named_columns = named_columns.map(|name| (at.join("extract_columns").join(name), name));
        let listed = declared.links.iter().enumerate().flat_map(|(index, link)| {
            let names =
                if let Some(Extract::Columns(names)) = &link.extract { &names[..] } else { &[] };
            let at = at.join("links").join(index).join("extract");
            names.iter().map(move |name| (at.clone(), name))
        });
        let missing =
            named_columns.chain(listed).filter_map(|(at, name)| column(table, at, name).err());
        self.model.problems.extend(missing.map(|problem| *problem));

        let inbound = catalog.foreign_keys.iter().filter(|key| key.parent == table.oid);
        Dataset {
            table: table.clone(),
            key: key.unwrap_or_default(),
            referenced_by: inbound.cloned().collect(),
            clock,
            created,
            delete_after: declared.delete_after.as_ref().map(|after| span(policy, after)),
            anonymize_after: declared.anonymize_after.as_ref().map(|after| span(policy, after)),
            expire_if: declared
                .expire_if
                .as_ref()
                .map(|text| Written::new(text, name, table, catalog)),
            unstated_zone: catalog.time_zone.clone().filter(|_| stated_zone.is_none()),
            delete_only_anonymized: declared.delete_only_anonymized,
            drops_partitions: declared.drop_partitions,
            floor: declared.keep_at_least,
            immutable: declared.immutable,
            hold_flag,
            rewrite,
            disable,
            clear,
            files,
            made_keys,
            folders,
            refusals: (root.iter().flat_map(|root| &root.refuse_if))
                .map(|own| (Written::new(&own.sql, name, table, catalog), own.reason.clone()))
                .collect(),
            inactive,
            prefix: root.and_then(|root| root.prefix.clone()),
            has_sessions: kind == Some(SubjectKind::Account)
                && policy.redis.values().any(|own| own.names("account_id")),
            fault,
            own_fault: self.unresolved.get(known).cloned(),
            ..named
        }
    }

    fn table_in_reach(&self, name: &str, declared: &policy::Dataset) -> Found<&'a Table> {
        let unreachable = self.catalog.table_out_of_reach(declared.table_name(name));
        let fix = "list it under `ignore`, and run another Lapse where its rows are";
        match (table(self.catalog, name, declared), unreachable) {
            (Err(_), Some(table)) => error(KeyPath::dataset(name), out_of_reach(table), fix),
            (found, _) => found,
        }
    }

    fn created(&mut self, table: &Table, at: KeyPath, declared: &policy::Dataset) -> Clock {
        let name = declared.created.as_ref().or(table.creation_time().map(|column| &column.name));
        self.clock(table, at, &Vec::from_iter(name.cloned()), declared)
    }

    fn clock(
        &mut self,
        table: &Table,
        at: KeyPath,
        names: &[String],
        declared: &policy::Dataset,
    ) -> Clock {
        let read = |name: &String| {
            Some((name.clone(), self.note(reading(table, at.clone(), name, declared))?))
        };
        Clock { readings: names.iter().filter_map(read).collect(), ..Clock::default() }
    }

    /// What a request writes into each `clearable` column: its `anonymize` value, or else NULL.
    fn clearing(&mut self, table: &Table, dataset: &str) -> Vec<Assignment> {
        let declared = &self.policy.datasets[dataset];
        let at = KeyPath::dataset(dataset).join("clearable");
        let mut clear = Vec::new();
        for (index, name) in declared.clearable.iter().enumerate() {
            let Some(column) = self.note(column(table, at.join(index), name)) else { continue };
            match Assignment::new(column, declared.anonymize.get(name).unwrap_or(&Rewrite::Null)) {
                Ok(assignment) => clear.push(assignment),
                Err((cause, _)) => {
                    let message = format!("{cause}, so no request can clear it");
                    let problem = Problem::warning(at.join(index), message);
                    self.model.problems.push(problem.fix("give it a value in `anonymize`"));
                }
            }
        }
        clear
    }

    fn disabling(&mut self, table: &Table, kind: SubjectKind) -> Vec<Assignment> {
        let values = self.policy.root(kind).into_iter().flat_map(|root| &root.disable);
        let rules = values.map(|(name, value)| (name.as_str(), Rewrite::Value(value.clone())));
        self.assignments(table, KeyPath::top(kind.as_str()).join("disable"), rules)
    }

    pub(super) fn assignments<'r>(
        &mut self,
        table: &Table,
        at: KeyPath,
        rules: impl Iterator<Item = (&'r str, Rewrite)>,
    ) -> Vec<Assignment> {
        let assignment = |name: &str, rule: &Rewrite| {
            Assignment::new(column(table, at.join(name), name)?, rule)
                .or_else(|(message, fix)| error(at.join(name), message, fix))
        };
        rules.filter_map(|(name, rule)| self.note(assignment(name, &rule))).collect()
    }
}

fn in_zone(table: &Table, zone: &Option<String>) -> Table {
    let mut table = table.clone();
    for column in &mut table.columns {
        if matches!(column.kind(), Kind::Timestamp | Kind::Date) {
            column.time_zone.clone_from(zone);
        }
    }
    table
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
