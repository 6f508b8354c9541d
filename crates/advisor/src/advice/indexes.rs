//! The indexes without which Lapse would read whole tables.

use lapse_planner::model::{Dataset, Link, Model, Pair};
use lapse_planner::sql::{Row, ident, literal};
use lapse_policy::{Concern, KeyPath, Problem};

/// How to write a part of an index, and the words by which to know one that exists.
type IndexKey = (String, Vec<String>);

fn plain(column: &str) -> IndexKey {
    (ident(column), vec![column.to_owned()])
}

/// Warns of the indexes that the dataset's clock, files and folders lack.
pub(super) fn for_dataset(model: &Model, dataset: &Dataset) -> Vec<Problem> {
    let mut problems = Vec::new();
    let mut need = |key: &str, keys: &[IndexKey], purpose: &str| {
        let at = KeyPath::dataset(&dataset.name).join(key);
        problems.extend(missing(dataset, at, "", keys, purpose));
    };
    let expires = dataset.delete_after.is_some() || dataset.anonymize_after.is_some();
    for name in dataset.clock.columns().filter(|_| expires) {
        need("clock", &[plain(name)], "the clock");
    }
    for column in dataset.files.iter().filter(|column| column.element().is_none()) {
        let (mut sql, mut words) = plain(&column.name);
        if model.may_have_urls(column) {
            sql = format!("({})", model.key_in(column, &sql));
            words.push("object_key(".to_owned());
        }
        need("files", &[(sql, words)], "the object keys");
    }
    for key in &dataset.made_keys {
        let sql = model.made_key(dataset, key, Row::Named("\0")).replace("\0.", "");
        let words = vec![key.main_column().name.clone(), literal(&key.start), "NULLIF(".to_owned()];
        need("files", &[(sql, words)], "the object keys");
    }
    for folder in &dataset.folders {
        let keys = Vec::from_iter(folder.columns.iter().map(|(column, _)| plain(&column.name)));
        need("folders", &keys, "the folders");
    }
    problems
}

/// No index serves a list in JSON, or an array of another type than the parent's.
pub(super) fn for_link(dataset: &Dataset, at: KeyPath, link: &Link) -> Option<Problem> {
    let (method, keys) = match link.element {
        None => ("", index_keys(link)),
        Some(_) if link.is_plain_array() => ("USING gin ", vec![plain(link.columns()[0])]),
        Some(_) => return None,
    };
    missing(dataset, at, method, &keys, "this link")
}

/// A link that ignores case also needs an index on its parent.
pub(super) fn for_address(parent: &Dataset, at: KeyPath, link: &Link) -> Option<Problem> {
    let [pair] = &link.pairs[..] else { return None };
    let name = link.ignore_case.then_some(&pair.parent.name)?;
    let key = (format!("(lower({}))", ident(name)), vec!["lower".into(), name.clone()]);
    missing(parent, at, "", &[key], "finding who else has an address")
}

fn index_keys(link: &Link) -> Vec<IndexKey> {
    let key = |pair: &Pair| {
        let name = &pair.child.name;
        let mut indexed = pair.clone();
        indexed.child.is_parsed_by_index = true;
        let compared = link.compared(&indexed, Row::Named("\0")).replace("\0.", "");
        if compared == ident(name) {
            return plain(name);
        } else if compared.starts_with(&format!("({} COLLATE", ident(name))) {
            return (compared[1..compared.len() - 1].to_owned(), vec![name.clone()]);
        }
        let last = pair.path.iter().filter_map(|path| path.0.rsplit('.').next());
        let is_used = |function: &&str| compared.contains(&format!("{function}("));
        let functions = ["md5", "lower"].into_iter().filter(is_used);
        let words = [name.as_str(), "("].into_iter().chain(last).chain(functions);
        (format!("({compared})"), words.map(str::to_owned).collect())
    };
    let conditions = link.when.iter().map(|rule| plain(&rule.column.name));
    link.pairs.iter().map(key).chain(conditions).collect()
}

fn with_virtual_column_spelt_out(dataset: &Dataset, (mut sql, mut words): IndexKey) -> IndexKey {
    if let Some(column) = dataset.table.column(&words[0])
        && let Some(expression) = &column.virtual_expression
    {
        sql = sql.replacen(&ident(&column.name), &format!("({expression})"), 1);
        words[0] = expression.clone();
    }
    (sql, words)
}

/// An index that starts with any one of the keys will do.
fn missing(
    dataset: &Dataset,
    at: KeyPath,
    method: &str,
    keys: &[IndexKey],
    purpose: &str,
) -> Option<Problem> {
    let keys: Vec<_> =
        keys.iter().map(|key| with_virtual_column_spelt_out(dataset, key.clone())).collect();
    let serves = |index: &String| {
        keys.iter().any(|(_, words)| match &words[..] {
            [whole] => index.trim_matches(['(', ')']) == whole.trim_matches(['(', ')']),
            words => words.iter().all(|word| index.contains(word)),
        })
    };
    let columns = keys.iter().map(|(sql, _)| sql.as_str()).collect::<Vec<_>>().join(", ");
    // CONCURRENTLY works on a partition, but not on its parent.
    let lacking = dataset.table.stores.iter().filter(|store| !store.indexes.iter().any(serves));
    let statements: Vec<_> = lacking
        .map(|store| format!("CREATE INDEX CONCURRENTLY ON {} {method}({columns});", store.name))
        .collect();
    let table = dataset.table.label();
    let message =
        format!("{table} has no index for {purpose}, so Lapse would read all of it each time");
    let problem = Problem::warning(at, message).about(Concern::Index, &dataset.name);
    (!statements.is_empty()).then(|| problem.fix(statements.join(" ")))
}
