//! Names as words, whatever their framework's spelling.

use lapse_planner::catalog::Table;

/// The lower-case, singular words of a name in snake_case or CamelCase.
pub fn words(name: &str) -> Vec<String> {
    let (mut spaced, mut last) = (String::new(), ' ');
    for c in name.chars() {
        if c.is_uppercase() && last.is_lowercase() {
            spaced.push(' ');
        }
        spaced.extend(if c.is_alphanumeric() { c } else { ' ' }.to_lowercase());
        last = c;
    }
    spaced.split_whitespace().map(singular).collect()
}

fn singular(word: &str) -> String {
    match (word.strip_suffix("ies"), word.strip_suffix("sses"), word.strip_suffix('s')) {
        (Some(stem), ..) => format!("{stem}y"),
        (_, Some(stem), _) => format!("{stem}ss"),
        (.., Some(stem)) if !stem.ends_with(['s', 'u']) => stem.to_owned(),
        _ => word.to_owned(),
    }
}

pub(crate) fn is_one_of(word: &str, list: &str) -> bool {
    list.split(' ').any(|known| known == word)
}

/// Whether the list has one of the name's words, or some of them in a row, like `firstname`.
pub fn mentions(name: &str, list: &str) -> bool {
    let words = words(name);
    (1..=words.len())
        .any(|length| words.windows(length).any(|part| is_one_of(&part.concat(), list)))
}

/// Whether the name of some column mentions a word of the list.
pub(crate) fn has_column(table: &Table, list: &str) -> bool {
    table.columns.iter().any(|column| mentions(&column.name, list))
}

pub fn ends_in(name: &str, list: &str) -> bool {
    let words = words(name);
    (0..words.len()).any(|start| is_one_of(&words[start..].concat(), list))
}

/// Whether these words name the table, which may have its application's name in front, as `auth_user` has.
pub(crate) fn is_name_of(name: &[String], table: &Table) -> bool {
    // `statuses` has lost only its last letter.
    let whole = |words: &[String]| words.concat().trim_end_matches('e').to_owned();
    let (name, own) = (whole(name), words(&table.name));
    !name.is_empty() && (0..own.len().min(2)).any(|start| whole(&own[start..]) == name)
}
