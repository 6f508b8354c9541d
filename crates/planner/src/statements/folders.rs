//! The folders that are named after rows.

use lapse_events::SubjectKind;
use lapse_policy::Root;

use crate::catalog::{Column, Kind};
use crate::model::{Dataset, DatasetId, Folder, Model};
use crate::sql::{Cond, Entries, Keys, ROW, Statement, in_pattern, literal};

impl Model {
    /// The row's folder, or NULL if it lacks a value. A value with a slash could lead into another row's folder, so it
    /// is made into a name that every store refuses.
    pub fn folder(&self, dataset: &Dataset, folder: &Folder) -> String {
        let part = |(column, after): &(Column, String)| {
            let (own, is_key) = (ROW.column(&column.name), dataset.is_file(column));
            let mut text = format!("{} COLLATE \"C\"", self.text_in(dataset, column, &own));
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

    /// Selects those of the entries of `lapse.objects` in `$entries` that lie in the folder of a row which stays, and which
    /// they were no part of. `None` if nothing has a folder.
    pub fn in_living_folders(&self) -> Option<Statement> {
        let select = |id: DatasetId, folder: &Folder, keeps: Cond| {
            let rows = self.has_given_folder(id, folder).and(keeps);
            format!(
                "SELECT id FROM given WHERE {}",
                may_be_given(folder).and(Cond::exists(&self[id].table.sql(), ROW, rows))
            )
        };
        let mut selects = Vec::new();
        for (id, dataset) in self.ids().zip(&self.datasets) {
            selects.extend(
                dataset.folders.iter().map(|own| select(id, own, self.keeps_in_folder(id))),
            );
            let own = dataset.own_folder().zip(dataset.kind).filter(|_| dataset.fault.is_none());
            selects.extend(
                own.map(|(own, kind)| select(id, &own, self.keeps_in_own_folder(id, kind))),
            );
        }
        let selects = Statement::union(selects)?.0;
        Some(Statement(format!(
            "WITH given AS MATERIALIZED (SELECT id, lineage, owners, left(key, place) AS folder, place >= length(folder) AS is_inside\n\
             FROM lapse.objects, generate_series(1, length(key)) place\n\
             WHERE id = ANY({Entries}) AND substr(key, place, 1) = '/')\n{selects}"
        )))
    }

    /// Selects each of the folders in `$keys` that is a row's or an account's, and whether that row passes the test.
    /// `None` if nothing has a folder.
    pub fn owners_of_folders(&self, test: impl Fn(DatasetId) -> Cond) -> Option<Statement> {
        let select = |id: DatasetId, folder: &Folder| {
            format!(
                "SELECT given.folder, {} FROM unnest({Keys}) given (folder), {} {ROW}\nWHERE {}",
                test(id).is_true(),
                self[id].table.sql(),
                may_be_given(folder).and(self.has_given_folder(id, folder))
            )
        };
        let mut selects = Vec::new();
        for (id, dataset) in self.ids().zip(&self.datasets) {
            let own = dataset.own_folder().filter(|_| dataset.kind == Some(SubjectKind::Account));
            selects.extend(dataset.folders.iter().chain(&own).map(|folder| select(id, folder)));
        }
        Statement::union(selects)
    }

    /// A folder that is being emptied spares those inside it. Any other object may go from the folder of a row that it was a
    /// part of. A shell keeps nothing.
    fn keeps_in_folder(&self, id: DatasetId) -> Cond {
        let (dataset, rules, name) = (&self[id], self.shell_rewrite(id), self.name_of(id, ROW));
        let is_own_entry = Cond::Sql(format!("{name} = given.owners[1]"));
        let is_shell = (!rules.is_empty()).then(|| {
            Cond::any([is_own_entry].into_iter().chain(dataset.is_recorded_shell(ROW)))
                .and(dataset.has_written(&rules, ROW))
        });
        let is_no_part = Cond::Sql(format!("(given.is_inside OR {name} <> ALL(given.owners))"));
        is_no_part.and(Cond::any(is_shell).not())
    }

    /// A row that was no account's may have had its file in the folder of an account that it names, and one that was in no
    /// workspace in that of any workspace.
    fn keeps_in_own_folder(&self, id: DatasetId, kind: SubjectKind) -> Cond {
        let name = self.name_of(id, ROW);
        let is_named = |names| Cond::Sql(format!("{name} = ANY(given.{names})"));
        let is_free = Cond::Sql(format!("NOT lapse.is_held(ARRAY[{name}, '*'], NULL)"));
        let is_near = Cond::any(
            [is_named("lineage")]
                .into_iter()
                .chain((kind == SubjectKind::Workspace).then_some(is_free)),
        );
        Cond::any([is_named("owners"), self.names_any(kind, "given.owners").not().and(is_near)])
            .not()
    }

    /// Whether `given.folder` is the row's.
    fn has_given_folder(&self, id: DatasetId, folder: &Folder) -> Cond {
        let is_its = Cond::Sql(format!("{} = given.folder", self.folder(&self[id], folder)));
        self.lookup(&self[id], folder).and(is_its)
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

/// A test of `given.folder` that needs no row.
fn may_be_given(folder: &Folder) -> Cond {
    Cond::Sql(format!("starts_with(given.folder, {})", literal(&folder.start)))
}
