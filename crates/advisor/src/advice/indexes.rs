//! The indexes without which Lapse would read whole tables.

use lapse_planner::model::{Dataset, Link, Pair};
use lapse_planner::sql::{Row, ident};
use lapse_policy::{Concern, KeyPath, Problem};

/// How to write a part of an index, and the words by which to know one that exists.
type IndexKey = (String, Vec<String>);

pub(super) fn plain(column: &str) -> IndexKey {
    (ident(column), vec![column.to_owned()])
}

/// No index serves a list in JSON, or an array of another type than the parent's.
pub(super) fn unindexed_link(dataset: &Dataset, at: KeyPath, link: &Link) -> Option<Problem> {
    match link.element {
        None => missing_index(dataset, at, &index_keys(link), "this link"),
        Some(_) if link.is_plain_array() => {
            missing(dataset, at, "USING gin ", &[plain(link.columns()[0])], "this link")
        }
        Some(_) => None,
    }
}

fn index_keys(link: &Link) -> Vec<IndexKey> {
    let key = |pair: &Pair| {
        let (name, compared) =
            (&pair.child.name, link.compared(pair, Row::Named("\0")).replace("\0.", ""));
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
pub(super) fn missing_index(
    dataset: &Dataset,
    at: KeyPath,
    keys: &[IndexKey],
    purpose: &str,
) -> Option<Problem> {
    missing(dataset, at, "", keys, purpose)
}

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
    let message = format!(
        "{} has no index for {purpose}, so Lapse would read all of it each time",
        dataset.table.label()
    );
    (!statements.is_empty()).then(|| {
        Problem::warning(at, message).about(Concern::Index, &dataset.name).fix(statements.join(" "))
    })
}
