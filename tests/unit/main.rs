//! Checks and drafts on catalogs that are built by hand: no server and no process.
//! What depends on the real catalog, on samples or on an exit status is in the system tests.

mod catalog;
mod drafts;
mod warnings;

const PEOPLE: &str = "CREATE TABLE users (id int PRIMARY KEY, email text, name text);";

#[track_caller]
fn assert_mentions(text: String, part: &str) {
    assert!(text.contains(part), "expected `{part}` in: {text}");
}
