//! A condition that the policy wrote in SQL, about one row.

use std::sync::LazyLock;

use regex_lite::Regex;

use crate::catalog::{Catalog, Table};
use crate::sql::{Cond, ROW, Row, ident};

/// A comment, a string in each of its three forms, a quoted name, a word, or any other character.
static TOKEN: LazyLock<Regex> = LazyLock::new(|| {
    let forms = [
        r"--[^\n]*|/\*.*?\*/",
        r"[eE]'(?:[^'\\]|\\.|'')*'|'[^']*'|\$\w*\$.*?\$\w*\$",
        r#""(?:[^"]|"")*"|[\w$\x{80}-\x{10ffff}]+|\S"#,
    ];
    Regex::new(&format!("(?s){}", forms.join("|"))).expect("the pattern is a constant")
});

#[derive(Clone, Debug, PartialEq)]
pub struct Written {
    pub text: String,
    /// The names by which it calls its row.
    aliases: Vec<String>,
    /// A column of the row that a subquery names with no table, though PostgreSQL may find it in that subquery's own.
    pub(crate) ambiguous: Option<String>,
    /// The columns of the row that it names.
    pub(crate) columns: Vec<String>,
}

impl Written {
    pub(crate) fn new(text: &str, dataset: &str, table: &Table, catalog: &Catalog) -> Self {
        let all = TOKEN.find_iter(text).map(|token| token.as_str());
        let code = all.filter(|token| !token.starts_with("--") && !token.starts_with("/*"));
        let tokens = Vec::from_iter(code.map(folded));
        let qualifies =
            |name: &String| tokens.windows(2).any(|two| two[0] == *name && two[1] == ".");
        let mut aliases = vec![ROW.to_string(), dataset.to_owned(), table.name.clone()];
        aliases.dedup();
        aliases.retain(qualifies);
        let at = |place: usize, back| place.checked_sub(back).map(|place| &tokens[place]);
        let is_own = |place: usize| {
            at(place, 1).is_none_or(|before| before != ".")
                || at(place, 2).is_some_and(|name| aliases.contains(name))
        };
        let named = tokens
            .iter()
            .enumerate()
            .filter(|(place, name)| is_own(*place) && table.column(name).is_some());
        let columns = named.map(|(_, name)| name.clone()).collect();
        Self {
            text: text.to_owned(),
            aliases,
            ambiguous: ambiguous(&tokens, table, catalog),
            columns,
        }
    }

    /// For the row of the innermost query.
    pub fn test(&self, row: Row) -> Cond {
        self.under(&self.aliases, row)
    }

    /// For the row of an outer query, whose columns those of an inner one would hide.
    pub(crate) fn test_outer(&self, row: Row) -> Cond {
        self.under(&[&["lapse_row".to_owned()], &self.aliases[..]].concat(), row)
    }

    /// Gives the row each name in a query of its own. The line break ends a trailing `--` comment.
    fn under(&self, aliases: &[String], row: Row) -> Cond {
        let names = Vec::from_iter(
            [row.to_string()].into_iter().chain(aliases.iter().map(|own| ident(own))),
        );
        Cond::Sql(names.windows(2).rfold(format!("({}\n)", self.text), |inner, two| {
            format!("EXISTS (SELECT FROM (SELECT {}.*) {} WHERE {inner})", two[0], two[1])
        }))
    }
}

/// A name as PostgreSQL reads it.
fn folded(token: &str) -> String {
    match token.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')) {
        Some(name) => name.replace("\"\"", "\""),
        None => token.to_ascii_lowercase(),
    }
}

/// A view may have any column, since the catalog doesn't list them.
fn ambiguous(tokens: &[String], own: &Table, catalog: &Catalog) -> Option<String> {
    let at = |place: usize| tokens.get(place).map_or("", String::as_str);
    let (mut open, mut bare, mut tables, mut reads_view) =
        (Vec::new(), Vec::new(), Vec::new(), false);
    for (place, token) in tokens.iter().enumerate() {
        let (before, after) = (at(place.wrapping_sub(1)), at(place + 1));
        match token.as_str() {
            "(" => open.push(false),
            ")" => drop(open.pop()),
            "select" => open.last_mut().into_iter().for_each(|is_query| *is_query = true),
            _ if !open.contains(&true) || [".", "("].contains(&after) => {}
            "only" | "lateral" => {}
            name => {
                let start = if before == "." { place.wrapping_sub(2) } else { place };
                let (word, earlier) = (at(start.wrapping_sub(1)), at(start.wrapping_sub(2)));
                let is_read = ["from", "join", "only"].contains(&word)
                    && earlier != "distinct"
                    && open.last() == Some(&true);
                let known = tables.len();
                tables.extend(catalog.tables.iter().filter(|table| table.name == name));
                reads_view |= is_read && tables.len() == known;
                let is_keyword = after == "time" || after.starts_with('\'');
                if !is_read && !is_keyword && ![".", ":", "as"].contains(&before) {
                    bare.extend(own.column(name));
                }
            }
        }
    }
    let is_hidden =
        |name: &&String| reads_view || tables.iter().any(|table| table.column(name).is_some());
    bare.into_iter().map(|column| &column.name).find(is_hidden).cloned()
}
