//! One dataset of the policy, with its table.

use lapse_events::SubjectKind;
use lapse_policy::{KeyPath, Period, Problem, Setting};

use super::assignment::{Assignment, all_in_place};
use super::clock::Clock;
use super::key::{IdValue, Key};
use super::made_key::MadeKey;
use super::written::Written;
use crate::catalog::{Column, ForeignKey, Table};
use crate::sql::{Cond, ROW, Row, ident, joined, literal};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct DatasetId(pub usize);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LinkId(pub(crate) usize);

/// How long rows live.
#[derive(Debug)]
pub enum Span {
    /// `None` is "never".
    Fixed(Option<Period>),
    Setting(String, Setting),
}

/// A folder that is named after a row.
#[derive(Debug)]
pub struct Folder {
    pub start: String,
    /// The columns in the folder's name, each with the text that follows it.
    pub columns: Vec<(Column, String)>,
}

#[derive(Debug, Default)]
pub struct Dataset {
    pub name: String,
    /// The parents that the policy names, whether or not the links resolve.
    pub(crate) declared_parents: Vec<DatasetId>,
    /// The datasets whose rows own these, whether or not their links resolve.
    pub declared_owners: Vec<DatasetId>,
    /// A name that doesn't resolve, and leaves unknown whose the rows are or what protects them.
    pub fault: Option<Problem>,
    /// A name that doesn't resolve, and that matters only to work which changes this dataset's own rows.
    pub own_fault: Option<Problem>,
    pub table: Table,
    pub key: Vec<Column>,
    /// Set where the rows are the accounts or the workspaces.
    pub kind: Option<SubjectKind>,
    pub links: Vec<LinkId>,
    pub children: Vec<LinkId>,
    /// Only `rules/ownership` reads and writes these.
    pub(crate) owner_ranks: [Vec<Vec<LinkId>>; 2],
    /// The foreign keys into this table when the catalog was read.
    pub(crate) referenced_by: Vec<ForeignKey>,
    /// Those of them that no link follows, each with its child's table as written in SQL, if Lapse may read all of that.
    pub(crate) unknown_keys: Vec<(Option<String>, ForeignKey)>,
    pub clock: Clock,
    /// Whether a trigger below it could touch its clock while an expired row loses its children.
    pub(crate) clock_may_move: bool,
    pub(crate) created: Clock,
    /// A child with the period "never" keeps its parent from expiring. A child with no period doesn't.
    pub delete_after: Option<Span>,
    pub anonymize_after: Option<Span>,
    pub expire_if: Option<Written>,
    /// The database's zone, if that is not UTC and the policy doesn't say which zone the rows' times are in.
    pub(crate) unstated_zone: Option<String>,
    pub(crate) delete_only_anonymized: bool,
    pub(crate) drops_partitions: bool,
    pub floor: Option<Period>,
    pub immutable: bool,
    pub is_credential: bool,
    pub hold_flag: Option<String>,
    /// The `anonymize` columns and, for an account or workspace, the `disable` columns.
    pub rewrite: Vec<Assignment>,
    pub(crate) disable: Vec<Assignment>,
    /// What a request writes into each `clearable` column.
    pub clear: Vec<Assignment>,
    /// Columns, or arrays, that hold object keys or large objects.
    pub files: Vec<Column>,
    pub made_keys: Vec<MadeKey>,
    pub folders: Vec<Folder>,
    /// For the accounts or the workspaces: each condition of `refuse_if`, with its reason.
    pub refusals: Vec<(Written, String)>,
    /// For the accounts: when each was last used, and how long after that it is warned.
    pub(crate) inactive: Option<(Clock, Period)>,
    pub(crate) prefix: Option<String>,
    /// For the accounts: whether they have sessions in Redis.
    pub(crate) has_sessions: bool,
}

impl Dataset {
    /// The folder of an account or a workspace.
    pub fn own_folder(&self) -> Option<Folder> {
        let (start, after) = self.prefix.as_ref()?.split_once("{id}")?;
        Some(Folder {
            start: start.to_owned(),
            columns: vec![(self.id_key()?.column, after.to_owned())],
        })
    }

    pub fn rewrite_of(&self, column: &str) -> Option<&Assignment> {
        self.rewrite.iter().find(|rule| rule.column.name == column)
    }

    pub fn is_key(&self, column: &str) -> bool {
        self.key.iter().any(|key| key.name == column)
    }

    /// Whether its rows can outlast a request or a cascade by a rule of their own.
    pub fn is_retained(&self) -> bool {
        self.immutable || self.floor.is_some()
    }

    /// Where the policy declares the link with this index.
    pub fn link_path(&self, index: usize) -> KeyPath {
        KeyPath::dataset(&self.name).join("links").join(index)
    }

    /// Whether one fixed value in this column could make two rows equal in a unique index on `index`.
    pub fn may_collide(&self, index: &[String], column: &String) -> bool {
        let tells_apart = |key: &Column| key.name != *column && index.contains(&key.name);
        index.contains(column) && (self.key.is_empty() || !self.key.iter().all(tells_apart))
    }

    /// Whether the row may have a child that the policy knows nothing about.
    pub(crate) fn has_unknown_child(&self, row: Row) -> Cond {
        Cond::any(self.unknown_keys.iter().map(|(table, key)| {
            let Some(table) = table else { return Cond::TRUE };
            let equal = |(own, other): &(String, String)| {
                Cond::Sql(format!("{} = {}", row.next().column(own), row.column(other)))
            };
            Cond::exists(table, row.next(), Cond::all(key.pairs.iter().map(equal)))
        }))
    }

    /// Whether any link or foreign key leads into it.
    pub(crate) fn may_have_children(&self) -> bool {
        !self.children.is_empty() || !self.unknown_keys.is_empty()
    }

    pub fn any_fault(&self) -> Option<&Problem> {
        self.fault.as_ref().or(self.own_fault.as_ref())
    }

    /// Whether writing these values could change the column, if only through its expression or a trigger.
    pub(crate) fn may_change(&self, column: &Column, rules: &[Assignment]) -> bool {
        let is_mentioned =
            self.table.update_hooks.iter().any(|(_, columns)| columns.contains(&column.name));
        rules.iter().any(|rule| rule.column.name == column.name)
            || !self.is_key(&column.name) && (column.generated || is_mentioned)
    }

    pub fn is_file(&self, column: &Column) -> bool {
        self.files.iter().any(|file| file.name == column.name)
    }

    /// The columns that hold an object's key, or a part of one.
    pub fn file_columns(&self) -> impl Iterator<Item = &Column> {
        self.files.iter().chain(self.made_keys.iter().flat_map(MadeKey::columns))
    }

    pub fn names_file(&self, column: &Column) -> bool {
        self.file_columns().any(|own| own.name == column.name)
    }

    /// Whether a shell gives up objects though it may keep the columns that name them.
    fn has_named_objects(&self) -> bool {
        !(self.folders.is_empty() && self.made_keys.is_empty())
    }

    pub fn has_objects(&self) -> bool {
        !self.files.is_empty() || self.has_named_objects()
    }

    pub(crate) fn select(&self, columns: &str, rows: &Cond) -> String {
        format!("SELECT {columns} FROM {} {ROW}\nWHERE {rows}", self.table.sql())
    }

    pub fn id_key(&self) -> Option<Key> {
        Key::new(self.table.sql(), &self.key)
    }

    pub fn id_value(&self, row: Row) -> Option<IdValue> {
        Some(self.id_key()?.of_row(row))
    }

    /// Tells the row from the others of its table, as text. `None` if the table has no key.
    pub fn key_text(&self, row: Row) -> Option<String> {
        let columns = joined(self.key.iter().map(|column| row.column(&column.name)), ", ");
        let composite = (!columns.is_empty()).then(|| format!("ROW({columns})::text"));
        self.id_value(row).map(|id| id.text).or(composite)
    }

    /// Whether the row meets its `expire_if`, or there is none.
    pub fn may_expire(&self, row: Row) -> Cond {
        Cond::all(self.expire_if.as_ref().map(|condition| condition.test(row)))
    }

    /// What a court order's period counts from.
    pub(crate) fn age(&self) -> &Clock {
        if self.clock.is_set() { &self.clock } else { &self.created }
    }

    pub fn is_anonymized(&self, row: Row) -> Cond {
        self.has_written(&self.rewrite, row)
    }

    /// Whether the column has what Lapse would write there.
    pub fn has_placeholder(&self, column: &str, row: Row) -> Cond {
        let rules = self.rewrite.iter().chain(&self.disable).chain(&self.clear);
        Cond::any(rules.filter(|rule| rule.column.name == column).map(|rule| rule.is_in_place(row)))
    }

    /// Whether the row has these values, and has them from Lapse where a live value could look the same.
    pub(crate) fn has_written(&self, rules: &[Assignment], row: Row) -> Cond {
        let is_noted = |rule: &Assignment| {
            let is_its = Cond::Sql(format!("noted.digest = {}", self.digest(rule, row)));
            Cond::exists("lapse.rewrites", Row::Named("noted"), is_its)
        };
        all_in_place(rules, row)
            .and(Cond::all(rules.iter().filter(|rule| rule.needs_note()).map(is_noted)))
    }

    /// The digest by which `lapse.rewrites` records the value that the rule's column has in this row.
    pub(crate) fn digest(&self, rule: &Assignment, row: Row) -> String {
        let place = literal(&format!("{}.{}", self.table.name, rule.column.name));
        let values = self.key.iter().chain([&rule.column]).map(|column| row.column(&column.name));
        format!("md5(ROW({place}, {})::text)::uuid", joined(values, ", "))
    }

    /// The digest by which `lapse.rewrites` records that the row is a shell. A live row may have NULL wherever a shell
    /// would, so that is recorded where it matters: for a row that gives up its folders or made keys as a shell.
    pub(crate) fn shell_digest(&self, row: Row) -> Option<String> {
        let key =
            self.key_text(row).filter(|_| self.has_named_objects() && !self.children.is_empty())?;
        Some(format!("md5(ROW({}, {key})::text)::uuid", literal(&self.table.name)))
    }

    /// `None` where the ledger keeps no such record.
    pub(crate) fn is_recorded_shell(&self, row: Row) -> Option<Cond> {
        let is_its = Cond::Sql(format!("noted.digest = {}", self.shell_digest(row)?));
        Some(Cond::exists("lapse.rewrites", Row::Named("noted"), is_its))
    }

    /// Whether the entry `lapse_moved` of `lapse.moved_clocks` is for this version of the row.
    pub(crate) fn is_moved_clock_of(&self, row: Row) -> Cond {
        let is_its = |id: IdValue| {
            Cond::Sql(format!(
                "lapse_moved.relation = {} AND lapse_moved.row_id = ({}) COLLATE \"default\" \
                 AND lapse_moved.written = {row}.xmin",
                literal(&self.table.label()),
                id.text
            ))
        };
        Cond::any(self.id_value(row).map(is_its))
    }

    /// Whether the row passes the test with the clocks that it had before Lapse set off a trigger that moved them.
    pub(crate) fn passes_with_noted_clocks(&self, row: Row, test: impl Fn(Row) -> Cond) -> Cond {
        let Some(id) = self.id_value(row).filter(|_| self.clock_may_move) else {
            return Cond::FALSE;
        };
        let value =
            |column: &Column| match self.clock.columns().position(|name| name == column.name) {
                Some(place) => format!(
                    "lapse_moved.clocks[{}]::{} AS {}",
                    place + 1,
                    column.declared_type,
                    ident(&column.name)
                ),
                None => row.column(&column.name),
            };
        let values = joined(self.table.columns.iter().map(value), ", ");
        let as_noted = format!("(SELECT {}, {row}.xmin, {values} OFFSET 0)", row.address());
        let passes =
            self.is_moved_clock_of(row).and(Cond::exists(&as_noted, row.next(), test(row.next())));
        // The ids come first, so that the key's index serves them beside the clock's.
        let ids = format!(
            "ARRAY(SELECT row_id FROM lapse.moved_clocks WHERE relation = {})",
            literal(&self.table.label())
        );
        id.is_among(ids).and(Cond::exists("lapse.moved_clocks", Row::Named("lapse_moved"), passes))
    }

    pub(crate) fn is_past_floor(&self, row: Row) -> Cond {
        self.floor.map_or(Cond::TRUE, |floor| self.clock.elapsed(row, floor))
    }
}
