//! The ledger's SQL is text that the compiler doesn't check, and some of it runs only in rare cases.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use lapse_ledger::evidence::{self, Fact};
use proc_macro2::{TokenStream, TokenTree};
use sqlx::{AssertSqlSafe, Executor, SqlSafeStr};

use crate::support::*;

const VERBS: [&str; 6] = ["SELECT ", "WITH ", "INSERT ", "UPDATE ", "DELETE ", "TABLE "];

/// These put a fact's SQL into theirs as they run. The second test and the upgrade tests run them instead.
const ASSEMBLED_AT_RUN_TIME: [&str; 2] = ["evidence.rs", "verify.rs"];

#[derive(Default)]
struct Sources {
    /// Each string, with the name of its file.
    strings: Vec<(String, String)>,
    constants: BTreeMap<String, String>,
}

impl Sources {
    fn read(&mut self, path: &Path) {
        if path.is_dir() {
            return path.read_dir().unwrap().for_each(|entry| self.read(&entry.unwrap().path()));
        }
        let code = std::fs::read_to_string(path).unwrap();
        let code = code.split("#[cfg(test)]").next().unwrap();
        self.scan(path.file_name().unwrap().to_str().unwrap(), code.parse().unwrap());
    }

    fn scan(&mut self, file: &str, tokens: TokenStream) {
        let tokens = Vec::from_iter(tokens);
        for (place, token) in tokens.iter().enumerate() {
            if let TokenTree::Group(group) = token {
                self.scan(file, group.stream());
            } else if let Ok(string) = syn::parse2::<syn::LitStr>(token.clone().into()) {
                let before = Vec::from_iter(
                    tokens[place.saturating_sub(6)..place].iter().map(ToString::to_string),
                );
                if let [word, name, ..] = &before[..]
                    && word == "const"
                {
                    let earlier = self.constants.insert(name.clone(), string.value());
                    assert_eq!(earlier, None, "two constants are called {name}");
                }
                self.strings.push((file.to_owned(), string.value()));
            }
        }
    }

    /// With the constants put in. A constant that is part of other statements is tested through those.
    fn statements(&self) -> impl Iterator<Item = (&str, String)> {
        let is_part = |text: &String| {
            let is_used =
                |name| self.strings.iter().any(|(_, own)| own.contains(&format!("{{{name}}}")));
            self.constants.iter().any(|(name, value)| value == text && is_used(name))
        };
        let expand = |text: &String| {
            let put_in = |sql: String, (name, value): (_, &String)| {
                sql.replace(&format!("{{{name}}}"), value)
            };
            let sql =
                self.constants.iter().fold(text.replace("{{", "{").replace("}}", "}"), put_in);
            sql.replace("{LOCK_CLASS}", "1").replace("{listed}", "")
        };
        let whole = self.strings.iter().filter(move |(_, text)| !is_part(text));
        let all = whole.map(move |(file, text)| (file.as_str(), expand(text)));
        all.filter(|(_, sql)| VERBS.iter().any(|verb| sql.trim_start().starts_with(verb)))
    }
}

#[tokio::test]
async fn every_query_of_the_ledger_can_be_prepared_on_the_migrated_schema() {
    let world = World::chat().await;
    let mut sources = Sources::default();
    sources.read(&PathBuf::from(env!("CARGO_MANIFEST_DIR")).join("../crates/ledger/src"));
    let (mut prepared, mut faults, mut assembled) = (0, Vec::new(), BTreeSet::new());

    for (file, sql) in sources.statements() {
        if sql.contains("{sql}") {
            assembled.insert(file);
            continue;
        }
        match world.database.prepare(AssertSqlSafe(sql.as_str()).into_sql_str()).await {
            Ok(_) => prepared += 1,
            Err(error) => faults.push(format!("{file}: {error}\n{sql}\n")),
        }
    }

    assert!(faults.is_empty(), "{}", faults.concat());
    assert_eq!(assembled, ASSEMBLED_AT_RUN_TIME.into());
    assert!(prepared > 150, "only {prepared} statements were found");
}

#[tokio::test]
async fn every_kind_of_fact_can_be_recorded_and_verified() {
    let world = World::chat().await;
    let mut tx = world.ledger().begin(lapse_ledger::Patience::Long).await.unwrap();

    for fact in Fact::ALL {
        let is_by_number = matches!(fact, Fact::Policy | Fact::Binding);
        let id = if is_by_number { "1".to_owned() } else { uuid::Uuid::nil().to_string() };
        evidence::record(&mut tx, fact, &[&id]).await.unwrap();
        evidence::record_change(&mut tx, fact, &[id]).await.unwrap();
    }

    assert_eq!(evidence::verify(&mut tx, None).await.unwrap().faults, [""; 0]);
}
