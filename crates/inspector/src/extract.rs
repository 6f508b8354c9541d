//! What a copy of one account's data has. Each query takes the account in `$ids`.

use lapse_advisor::guesses::{Personal, ends_in, has_credentials};
use lapse_planner::catalog::{Column, Kind};
use lapse_planner::model::{Dataset, DatasetId, Folder, Model};
use lapse_planner::rules::Authorship;
use lapse_planner::sql::{Keys, Patterns, ROW, Statement};
use lapse_planner::statements::{any_of, is_among};
use lapse_policy::Policy;

#[derive(Default)]
pub struct Extraction {
    pub portions: Vec<Portion>,
    /// The datasets and columns that are left out only because they look like credentials.
    pub presumed_secret: Vec<String>,
    /// The names of all columns that are left out, which JSON may have copies of.
    pub withheld: Vec<String>,
    /// LIKE patterns for the keys in any row's folder.
    pub folder_patterns: Vec<String>,
}

/// The account's part of one dataset.
pub struct Portion {
    pub dataset: String,
    pub columns: Vec<String>,
    /// Selects each of the columns as JSON text, or NULL.
    pub rows: Statement,
    /// Counts the rows that could be the account's, including the selected ones.
    pub related: Statement,
    /// Selects whether it is a `file`, a `folder` or a `large` object, and the key.
    pub objects: Option<Statement>,
}

/// Selects those of `$keys` that are no folder, match none of `$patterns`, and are named by no row.
pub fn unnamed_keys(model: &Model) -> Statement {
    let all = format!(
        "SELECT key FROM unnest({Keys}) key WHERE key NOT LIKE '%/' AND key NOT LIKE ALL({Patterns})"
    );
    match model.named_keys() {
        Some(named) => named.between(&format!("{all} EXCEPT ("), ") ORDER BY 1"),
        None => Statement::new(all + " ORDER BY 1"),
    }
}

/// Whether the name of a column, or of a key in JSON, suggests a secret.
pub fn looks_secret(name: &str) -> bool {
    Personal::named(name, false) == Some(Personal::Secret)
        || ends_in(name, "keyhash keydigest accesskey sessionkey authkey")
}

/// Fails if `extract_columns` names a column that isn't there, since it may have been renamed.
pub fn extraction(model: &Model, policy: &Policy, is_heir: bool) -> Result<Extraction, String> {
    let confidential =
        policy.confidential().into_iter().filter_map(|name| model.named(name)).collect();
    let (rule, mut whole) = (Authorship { model, confidential, is_heir }, Extraction::default());
    for id in model.ids() {
        let (dataset, own) = (&model[id], &policy.datasets[&model[id].name]);
        let name = &dataset.name;
        if let Some(key) =
            own.extract_columns.keys().find(|key| dataset.table.column(key).is_none())
        {
            return Err(format!("`extract_columns` names `{key}`, which `{name}` doesn't have"));
        }
        whole.folder_patterns.extend(dataset.folders.iter().map(like_pattern));
        whole.withheld.extend(dataset.hold_flag.clone());
        let unwanted = own.extract_columns.iter().filter(|(_, is_wanted)| !**is_wanted);
        whole.withheld.extend(unwanted.map(|(name, _)| name.clone()));
        if rule.related(id, ROW).is_empty() || dataset.is_credential || own.extract == Some(false) {
            continue;
        }
        if own.extract.is_none() && dataset.kind.is_none() && has_credentials(&dataset.table) {
            whole.presumed_secret.push(name.clone());
            continue;
        }
        let columns = columns_to_extract(&rule, id, own, &mut whole.presumed_secret);
        whole.portions.push(portion(&rule, id, &columns));
    }
    Ok(whole)
}

fn columns_to_extract<'m>(
    rule: &Authorship<'m>,
    id: DatasetId,
    own: &lapse_policy::Dataset,
    presumed_secret: &mut Vec<String>,
) -> Vec<&'m Column> {
    let (dataset, mut columns) = (&rule.model[id], Vec::new());
    let links = rule.model.links_of(id).filter(|link| rule.confidential.contains(&link.parent));
    for column in &dataset.table.columns {
        let tells_of_a_secret = dataset.hold_flag.as_ref() == Some(&column.name)
            || links.clone().any(|link| link.when.is_empty() && link.has_column(&column.name));
        let can_be_secret =
            matches!(column.kind(), Kind::Text | Kind::CaselessText | Kind::Uuid | Kind::Other);
        match own.extract_columns.get(&column.name) {
            _ if tells_of_a_secret => {}
            Some(false) => {}
            None if can_be_secret && looks_secret(&column.name) => {
                presumed_secret.push(format!("{}.{}", dataset.name, column.name))
            }
            // It has the words of other columns, which may be left out.
            None if column.base_type == "tsvector" => {}
            _ => columns.push(column),
        }
    }
    columns
}

fn portion(rule: &Authorship, id: DatasetId, columns: &[&Column]) -> Portion {
    let dataset = &rule.model[id];
    let is_own = is_among(&any_of(dataset, rule.own(id, ROW)));
    let related = any_of(dataset, rule.related(id, ROW));
    let names = Vec::from_iter(columns.iter().map(|column| column.name.clone()));
    let values = names.iter().map(|name| format!("to_jsonb({})::text", ROW.column(name)));
    let (table, values) = (dataset.table.sql(), Vec::from_iter(values).join(", "));
    let objects = objects_in(rule.model, dataset, columns).join("\nUNION ALL ");
    let named = format!(
        "SELECT DISTINCT named.* FROM {table} {ROW}, LATERAL ({objects}) named (kind, key)\nWHERE named.key <> '' AND {is_own}"
    );
    Portion {
        dataset: dataset.name.clone(),
        columns: names,
        rows: Statement::new(format!("SELECT {values} FROM {table} {ROW} WHERE {is_own}")),
        related: Statement::new(format!("SELECT count(*) FROM ({related}) related")),
        objects: (!objects.is_empty()).then(|| Statement::new(named)),
    }
}

fn objects_in(model: &Model, dataset: &Dataset, columns: &[&Column]) -> Vec<String> {
    let each = |kind: &str, keys: String| format!("SELECT '{kind}', unnest({keys}) COLLATE \"C\"");
    let files = columns.iter().filter(|column| dataset.is_file(column)).map(|column| {
        each(if column.is_large_object() { "large" } else { "file" }, model.keys(dataset, column))
    });
    let folder = |folder| each("folder", format!("ARRAY[{}]", model.folder(dataset, folder)));
    files.chain(dataset.folders.iter().map(folder)).collect()
}

fn like_pattern(folder: &Folder) -> String {
    let parts = [&folder.start].into_iter().chain(folder.columns.iter().map(|(_, after)| after));
    let escaped = |text: &str| text.replace('\\', r"\\").replace('%', r"\%").replace('_', r"\_");
    parts.map(|text| escaped(text) + "%").collect()
}
