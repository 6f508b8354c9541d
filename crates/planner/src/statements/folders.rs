//! The folders that are named after rows.

use lapse_policy::Root;

use crate::catalog::{Column, Kind};
use crate::model::{Dataset, DatasetId, Folder, Model};
use crate::sql::{Cond, Entries, ROW, Statement, in_pattern, literal};

impl Model {
    /// The row's folder, or NULL if it lacks a value. A value with a slash could lead into another row's folder, so it
    /// is made into a name that every store refuses.
    pub fn folder(&self, dataset: &Dataset, folder: &Folder) -> String {
        let part = |(column, after): &(Column, String)| {
            let (own, is_key) = (ROW.column(&column.name), dataset.is_file(column));
            let value = if is_key { self.key_in(column, &own) } else { format!("{own}::text") };
            let mut text = format!("{value} COLLATE \"C\"");
            if let Some(placeholder) = self.placeholder(dataset, column) {
                text = format!("nullif({text}, {placeholder})");
            }
            let (text, slashes) = match is_key {
                true => (format!("regexp_replace({text}, '/$', '')"), "^/|//|/$"),
                false => (text, "/"),
            };
            let text =
                format!("regexp_replace(nullif({text}, ''), '{slashes}', '{}')", Root::SLASH);
            format!(" || {text} || {}", literal(after))
        };
        let parts = String::from_iter(folder.columns.iter().map(part));
        format!("({}{parts})", literal(&folder.start))
    }

    /// Selects those of the entries of `lapse.objects` in `$entries` that were listed in a folder, while a row that stays has
    /// the same folder, or one inside it. `None` if no dataset has folders.
    pub fn in_living_folders(&self) -> Option<Statement> {
        let folders =
            self.ids().flat_map(|id| self[id].folders.iter().map(move |folder| (id, folder)));
        let select = |(id, folder): (DatasetId, &Folder)| {
            let is_its = Cond::Sql(format!("{} = given.folder", self.folder(&self[id], folder)));
            let rows =
                Cond::all([self.lookup(&self[id], folder), is_its, self.has_left_it(id).not()]);
            format!("SELECT id FROM given WHERE {}", Cond::exists(&self[id].table.sql(), ROW, rows))
        };
        let selects = Statement::union(folders.map(select))?.0;
        Some(Statement(format!(
            "WITH given AS MATERIALIZED (SELECT id, lineage, left(key, place) AS folder\n\
             FROM lapse.objects, generate_series(length(folder), length(key)) place\n\
             WHERE id = ANY({Entries}) AND substr(key, place, 1) = '/')\n{selects}"
        )))
    }

    /// Whether the row is the shell that has given the folder up.
    fn has_left_it(&self, id: DatasetId) -> Cond {
        let (dataset, rules) = (&self[id], self.shell_rewrite(id));
        let own = dataset.id_value(ROW).map_or("''".to_owned(), |id| id.text);
        let name = literal(&dataset.name);
        let is_named = Cond::Sql(format!("lapse.name({name}, {own}) = ANY(given.lineage)"));
        Cond::any((!rules.is_empty()).then(|| is_named.and(dataset.has_written(&rules, ROW))))
    }

    /// Reads the values back from the folder's name, so that an index finds the row. Where that name could be read in
    /// two ways, every row passes.
    fn lookup(&self, dataset: &Dataset, folder: &Folder) -> Cond {
        let is_free = |column: &Column| dataset.is_file(column) && column.kind().is_text();
        if folder.columns.iter().filter(|(column, _)| is_free(column)).count() > 1
            || folder.columns.iter().any(|(_, after)| !after.contains('/'))
        {
            return Cond::TRUE;
        }
        let group = |(column, after): &(Column, String)| {
            format!("({}){}", if is_free(column) { ".+" } else { "[^/]+" }, in_pattern(after))
        };
        let groups = String::from_iter(folder.columns.iter().map(group));
        let pattern = literal(&format!("^{}{groups}$", in_pattern(&folder.start)));
        Cond::all(folder.columns.iter().zip(1..).filter_map(|((column, _), place)| {
            let (own, text) = (ROW.column(&column.name), format!("(regexp_match(given.folder, {pattern}))[{place}]"));
            Some(Cond::Sql(match column.kind() {
                Kind::Integer { .. } => format!(
                    "{own} = CASE WHEN {text} !~ '^-?[0-9]{{1,19}}$' THEN NULL WHEN abs({text}::numeric) <= {} THEN {text}::bigint END",
                    i64::MAX
                ),
                Kind::Uuid => format!("{own} = CASE WHEN {text} ~ '^[0-9a-f]{{8}}(-[0-9a-f]{{4}}){{3}}-[0-9a-f]{{12}}$' THEN {text}::uuid END"),
                _ if is_free(column) && self.may_have_urls(column) => format!("{} IN ({text}, {text} || '/')", self.key_in(column, &own)),
                Kind::Text | Kind::CaselessText => format!("{own} = ANY(ARRAY[{text}, {text} || '/']::{}[])", column.base_type),
                _ => return None,
            }))
        }))
    }
}
