//! The objects that rows name: by a key or a URL, by a key that is made from columns, by a folder, or as a large object.

use crate::catalog::{Column, Kind};
use crate::model::{Dataset, Folder, MadeKey, Model};
use crate::plan::{Action, Plan, Rows, Step};
use crate::sql::{
    Cond, Destructive, Footprint, Keys, LargeObjects, Limit, ROW, Statement, joined, literal,
};

/// The objects of one kind that a step may take from a row.
pub(crate) struct Taken {
    /// The name that `keys` has in the statement.
    pub(crate) name: &'static str,
    /// The `key`, `is_prefix` and `large_object` of an entry in `lapse.objects`, for one `key` of those.
    pub(crate) entry: &'static str,
    /// A text array.
    pub(crate) keys: String,
    /// Whether only those go that the row no longer has afterwards.
    pub(super) if_changed: bool,
}

pub(super) fn objects(plan: &Plan, step: &Step) -> Vec<Taken> {
    let dataset = &plan.model[step.dataset];
    let is_taken = |column: &Column| {
        step.action == Action::Delete || dataset.may_change(column, &step.assignments)
    };
    taken(plan.model, dataset, &is_taken, step.action != Action::Delete, step.rows == Rows::Shells)
}

/// All that a row has.
pub(crate) fn objects_of_row(model: &Model, dataset: &Dataset) -> Vec<Taken> {
    taken(model, dataset, &|_| true, false, false)
}

fn taken(
    model: &Model,
    dataset: &Dataset,
    is_taken: &dyn Fn(&Column) -> bool,
    stays: bool,
    is_shell: bool,
) -> Vec<Taken> {
    let files = |is_large: bool| {
        let columns = dataset.files.iter().filter(|column| column.is_large_object() == is_large);
        let taken = columns.filter(|column| is_taken(column));
        taken.map(|column| model.keys(dataset, column)).collect()
    };
    let is_left =
        |folder: &&Folder| is_shell || folder.columns.iter().any(|(column, _)| is_taken(column));
    let folder = |folder| format!("ARRAY[{}]", model.folder(dataset, folder));
    let folders = dataset.folders.iter().filter(is_left).map(folder);
    let is_given_up = |key: &&MadeKey| is_shell || key.columns().any(is_taken);
    let made_keys = dataset.made_keys.iter().filter(is_given_up);
    let made_keys = made_keys.map(|key| format!("ARRAY[{}]", model.made_key(dataset, key, ROW)));
    let taken = |name, entry, arrays: Vec<String>, if_changed| {
        let keys = format!("ARRAY[]::text[] || {}", arrays.join(" || "));
        (!arrays.is_empty()).then_some(Taken { name, entry, keys, if_changed })
    };
    let all = [
        taken("keys", "key, false, NULL::oid", files(false), stays),
        taken("made_keys", "key, false, NULL::oid", made_keys.collect(), stays && !is_shell),
        taken("folders", "key, true, NULL::oid", folders.collect(), stays && !is_shell),
        taken("large_objects", "'large object ' || key, false, key::oid", files(true), stays),
    ];
    all.into_iter().flatten().collect()
}

/// Unlinks `$largeobjects`, and selects each that exists with whether Lapse's role may unlink it.
pub fn unlink_large_objects() -> Destructive {
    let statement = Statement(format!(
        "SELECT oid, outcome IS NOT NULL FROM (
            SELECT oid, CASE WHEN pg_has_role(lomowner, 'USAGE') OR current_setting('lo_compat_privileges')::boolean
                THEN lo_unlink(oid) END
            FROM pg_largeobject_metadata WHERE oid = ANY({LargeObjects})) tried (oid, outcome)"
    ));
    Destructive::new(statement, Footprint::default())
}

impl Model {
    /// Whether some `files` column has keys of the object store.
    pub fn has_stored_files(&self) -> bool {
        self.datasets.iter().flat_map(Dataset::file_columns).any(|column| !column.is_large_object())
    }

    /// For each `files` column with keys of the object store: a query for up to `$limit` keys that its rows have.
    pub fn living_keys(&self) -> Vec<(&Dataset, &Column, Statement)> {
        let stored = self
            .files()
            .filter(|(dataset, column)| !column.is_large_object() && dataset.fault.is_none());
        let query = |dataset: &Dataset, column: &Column| {
            let others =
                String::from_iter(self.defaults(column).iter().map(|keys| {
                    format!(" AND lapse_key <> ALL(array_remove({keys}::text[], NULL))")
                }));
            Statement(format!(
                "SELECT lapse_key FROM {} {ROW}, unnest({}) lapse_key\nWHERE {} IS NOT NULL AND lapse_key <> ''{others} LIMIT {Limit}",
                dataset.table.sql(),
                self.keys(dataset, column),
                ROW.column(&column.name)
            ))
        };
        let mut all = Vec::from_iter(
            stored.map(|(dataset, column)| (dataset, column, query(dataset, column))),
        );
        for (id, dataset) in self.ids().zip(&self.datasets).filter(|(_, own)| own.fault.is_none()) {
            for key in &dataset.made_keys {
                let own = self.made_key(dataset, key, ROW);
                let defaults = self.default_keys(dataset, key).into_iter();
                let is_default =
                    Cond::any(defaults.map(|default| Cond::Sql(format!("{own} = {default}"))));
                let rows = Cond::all([
                    Cond::Sql(format!("{own} IS NOT NULL")),
                    is_default.not(),
                    self.has_made_keys(id),
                ]);
                all.push((
                    dataset,
                    key.main_column(),
                    Statement(format!("{}\nLIMIT {Limit}", dataset.select(&own, &rows))),
                ));
            }
        }
        all
    }

    /// Selects those of `$keys` that some row names, or that the next may get by default. `None` if no dataset has files.
    pub fn named_keys(&self) -> Option<Statement> {
        let named = self.naming(false, |table, column| {
            let (value, type_name) = (ROW.column(&column.name), &column.base_type);
            let names = match column.kind() {
                _ if self.may_have_urls(column) => return self.decoding(table, column),
                _ if column.is_text_array() => format!("{value} @> ARRAY[given.key]::{type_name}"),
                Kind::Uuid => format!(
                    "{value} = CASE WHEN given.key ~ '^[0-9a-f]{{8}}(-[0-9a-f]{{4}}){{3}}-[0-9a-f]{{12}}$' THEN given.key::uuid END"
                ),
                _ => format!("{value} = given.key::{type_name}"),
            };
            format!("SELECT given.key FROM unnest({Keys}) given (key) WHERE {}", Cond::exists(table, ROW, Cond::Sql(names)))
        });
        let stored = self.files().filter(|(_, column)| !column.is_large_object());
        let shared = stored.flat_map(|(dataset, column)| {
            self.defaults(column)
                .into_iter()
                .chain(self.placeholder(dataset, column).map(|key| format!("ARRAY[{key}]")))
        });
        let select = |keys| {
            format!(
                "SELECT shared COLLATE \"default\" FROM unnest({keys}::text[]) shared WHERE shared = ANY({Keys})"
            )
        };
        Statement::union(
            named
                .map(|named| named.0)
                .into_iter()
                .chain(shared.map(select))
                .chain(self.naming_made_keys()),
        )
    }

    /// Text arrays with the keys that the column has by default.
    fn defaults(&self, column: &Column) -> Vec<String> {
        let keys = |value: &String| self.keys_in(column, &format!("({value})"));
        column.constant_defaults.iter().map(keys).collect()
    }

    /// Selects those of `$largeobjects` that some row names. `None` if no dataset has large objects.
    pub fn named_large_objects(&self) -> Option<Statement> {
        self.naming(true, |table, column| {
            let value = ROW.column(&column.name);
            let names = match column.element() {
                Some(_) => format!("{value} @> ARRAY[given.id]"),
                None => format!("{value} = given.id"),
            };
            let is_named = Cond::exists(table, ROW, Cond::Sql(names));
            format!("SELECT given.id FROM unnest({LargeObjects}) given (id) WHERE {is_named}")
        })
    }

    fn naming(
        &self,
        is_large: bool,
        select: impl Fn(&str, &Column) -> String,
    ) -> Option<Statement> {
        let columns = self.files().filter(|(_, column)| column.is_large_object() == is_large);
        Statement::union(columns.map(|(dataset, column)| select(&dataset.table.sql(), column)))
    }

    fn decoding(&self, table: &str, column: &Column) -> String {
        let value = ROW.column(&column.name);
        let (key, elements) = match column.is_text_array() {
            true => (self.key_in(column, "lapse_value"), format!(", unnest({value}) lapse_value")),
            false => (self.key_in(column, &value), String::new()),
        };
        format!(
            "SELECT {key} COLLATE \"default\" FROM {table} {ROW}{elements} WHERE {key} = ANY({Keys})"
        )
    }

    fn files(&self) -> impl Iterator<Item = (&Dataset, &Column)> {
        let datasets = self.datasets.iter();
        datasets.flat_map(|dataset| dataset.files.iter().map(move |column| (dataset, column)))
    }

    /// A text array of the object keys in the row's column.
    pub fn keys(&self, dataset: &Dataset, column: &Column) -> String {
        let keys = self.keys_in(column, &ROW.column(&column.name));
        self.placeholder(dataset, column)
            .map_or(keys.clone(), |placeholder| format!("array_remove({keys}, {placeholder})"))
    }

    fn keys_in(&self, column: &Column, value: &str) -> String {
        match column.element() {
            Some(_) => {
                let key = self.key_in(column, "lapse_value");
                format!("ARRAY(SELECT {key} FROM unnest({value}) lapse_value)")
            }
            None => format!("ARRAY[{}]", self.key_in(column, value)),
        }
    }

    /// What anonymizing writes, such as a default picture, is no object of the row's.
    pub(super) fn placeholder(&self, dataset: &Dataset, column: &Column) -> Option<String> {
        let text = literal(dataset.rewrite_of(&column.name)?.constant()?);
        Some(if dataset.is_file(column) { self.key_in(column, &text) } else { text })
    }

    /// What a value of the column puts into the name of a folder or into a made key.
    pub(super) fn text_in(&self, dataset: &Dataset, column: &Column, value: &str) -> String {
        if dataset.is_file(column) { self.key_in(column, value) } else { format!("{value}::text") }
    }

    pub fn may_have_urls(&self, column: &Column) -> bool {
        self.object_urls.is_some() && (column.kind().is_text() || column.is_text_array())
    }

    /// The key that a value of this `files` column stands for, as text.
    pub fn key_in(&self, column: &Column, value: &str) -> String {
        if !self.may_have_urls(column) {
            return format!("{value}::text");
        }
        let bases = joined(self.object_urls.iter().flatten().map(|base| literal(base)), ", ");
        format!("lapse.object_key({value}::text, ARRAY[{bases}]::text[])")
    }
}
