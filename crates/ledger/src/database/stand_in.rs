//! Temporary objects that take the ledger's place in one transaction, so that a policy can be tried before
//! `lapse setup`, by a role that may create nothing.

use super::format::MIGRATIONS;

const LEDGER: &str = "lapse.";
/// With their own names, they would hide the application's tables from its triggers.
const STAND_IN: &str = "pg_temp.lapse_";

/// What the planner's statements use when nothing is held, ordered, chosen or being erased.
const TABLES: &str = "
    CREATE TABLE lapse.rewrites (digest uuid PRIMARY KEY);
    CREATE TABLE lapse.cut_links (dataset text, column_name text, row_id text, digest text, written text,
                                  PRIMARY KEY (dataset, column_name, row_id));
    CREATE TABLE lapse.objects (key text, is_prefix boolean, large_object oid, owners text[], lineage text[], age timestamp, run_id uuid);
    CREATE TABLE lapse.loose_ends (id bigint GENERATED ALWAYS AS IDENTITY, dataset text, link text, key text[], written xid,
        owners text[], lineage text[], age timestamp, run_id uuid, since timestamptz);
    CREATE TABLE lapse.moved_clocks (relation text, row_id text, written xid, clocks text[]);
    CREATE TABLE lapse.former_owners (dataset text, link text, key text[], owners text[]);
    CREATE TABLE lapse.counter_changes (link integer, parent text, change bigint, transaction xid8 DEFAULT pg_current_xact_id());
    CREATE TABLE lapse.sign_outs (id text PRIMARY KEY);
    CREATE TABLE lapse.flags (dataset text, row_id text);
    CREATE TABLE lapse.subjects (kind text, id text COLLATE \"C\", state text, has_shell boolean, gone_at timestamptz);";
const FUNCTIONS: [&str; 10] = [
    "now",
    "name",
    "scrub",
    "graft",
    "is_mine",
    "listed",
    "unlist",
    "object_key",
    "as_json",
    "only_one",
];

/// The functions are the migrations' own.
pub(super) fn definitions() -> String {
    let newest = |name| {
        MIGRATIONS.iter().rev().find_map(|migration| {
            let after = |verb| {
                migration.sql.as_str().split_once(&format!("{verb} FUNCTION {LEDGER}{name}("))
            };
            let (_, rest) = after("CREATE").or(after("REPLACE"))?;
            let end = if rest.split(';').next()?.contains("$$") { "$$;" } else { ";" };
            Some(format!("CREATE FUNCTION {LEDGER}{name}({}", rest.split_inclusive(end).next()?))
        })
    };
    let functions: String = FUNCTIONS.into_iter().filter_map(newest).collect();
    format!("{TABLES}{functions}").replace(LEDGER, STAND_IN)
}

/// Rewrites SQL to use the stand-in. What is quoted, or in a comment, stays as it is.
pub(super) fn redirected(sql: &str) -> String {
    const ENCLOSURES: [(&str, &str); 4] = [("'", "'"), ("\"", "\""), ("--", "\n"), ("/*", "*/")];
    let is_in_name = |c: char| c.is_alphanumeric() || matches!(c, '_' | '$' | '.');
    let (mut done, mut rest) = (String::with_capacity(sql.len()), sql);
    while let Some(first) = rest.chars().next() {
        if let Some(after) = rest.strip_prefix(LEDGER).filter(|_| !done.ends_with(is_in_name)) {
            done += STAND_IN;
            rest = after;
            continue;
        }
        let length = match ENCLOSURES.iter().find(|(open, _)| rest.starts_with(open)) {
            Some((open, close)) => rest[open.len()..]
                .find(close)
                .map_or(rest.len(), |at| open.len() + at + close.len()),
            None => first.len_utf8(),
        };
        done += &rest[..length];
        rest = &rest[length..];
    }
    done
}

#[cfg(test)]
mod tests {
    #[test]
    fn only_the_ledger_is_redirected() {
        let others = "'lapse.a', 'it''s lapse.b', \"lapse.c\", relapse.d, r.lapse.e, /* lapse.f */ -- don't\n";
        assert_eq!(
            super::redirected(&format!("SELECT {others}lapse.now() FROM lapse.flags")),
            format!("SELECT {others}pg_temp.lapse_now() FROM pg_temp.lapse_flags")
        );
    }
}
