//! The doubts that names, keys and links raise without a look at the rows.

use std::collections::BTreeSet;

use lapse_advisor::advice;
use lapse_planner::Model;
use lapse_policy::{Problem, Source};

use crate::PEOPLE;
use crate::catalog::catalog;

const BILLS: &str = "CREATE TABLE bills (id int PRIMARY KEY, user_id int REFERENCES users);";

/// Its last section is open, for more datasets.
const POLICY: &str = "format = 1
    account = { dataset = 'users', grace = '0d' }
    jobs.accounts = { schedule = 'daily', erase = 'accounts' }
    [datasets]
    users.anonymize = { email.template = 'gone-{random}@invalid', name = 'null' }
    bills.links = [{ column = 'user_id', to = 'users', on_delete = 'keep' }]";

/// The report, and the topics that the policy doesn't accept. Each problem must be a warning with a topic.
#[track_caller]
fn check(tables: &str, policy: &str) -> (String, Vec<String>) {
    let (source, catalog) = (Source::new(policy), catalog(tables));
    let policy = source.parse().unwrap();
    let model = Model::bind(&policy, &catalog);
    let advice = advice(&model, &policy, &catalog);
    let problems = [&policy.warnings(), model.problems(), &advice].concat();
    let report = source.report("policy.toml", &problems);
    assert!(!problems.iter().any(Problem::is_error), "{report}");
    let topics = problems.iter().map(|problem| problem.topic().expect(&report));
    let open = topics.filter(|topic| policy.accept.reason(topic).is_none());
    let lines = BTreeSet::from_iter(open.map(|topic| topic.line()));
    (report, lines.iter().map(|line| line.replace(" = \"WHY\"", "").replace('"', "")).collect())
}

/// Exactly these topics get a warning, and each stays open until the policy accepts it.
#[track_caller]
fn assert_doubts(tables: &str, datasets: &str, expected: &str) {
    let tables = format!("{PEOPLE}{BILLS}{tables}");
    let mut policy = format!("{POLICY}\n{datasets}");
    let (report, open) = check(&tables, &policy);

    assert_eq!(open.join(" "), expected);
    for (place, topic) in open.iter().enumerate() {
        let name = topic.rsplit('.').next().unwrap();
        let warns = |line: &str| line.contains(": warning") && line.contains(name);
        assert!(report.lines().any(warns), "{report}");
        policy = format!("accept.{topic} = 'looked at'\n{policy}");
        assert_eq!(check(&tables, &policy).1, open[place + 1..]);
    }
}

#[test]
fn a_column_that_may_name_an_account_needs_a_link() {
    assert_doubts(
        "CREATE TABLE vouchers (resource_owner_id int, invited_by_id int, user_ids int[], \"createdBy\" int, shop_id int, sort_by text, author text, user_count int)",
        "vouchers = {}",
        "unlinked.vouchers.createdBy unlinked.vouchers.invited_by_id unlinked.vouchers.resource_owner_id unlinked.vouchers.user_ids",
    );
}

#[test]
fn personal_columns_that_no_erasure_reaches_are_named() {
    assert_doubts(
        "CREATE TABLE firm.clients (email text); CREATE TABLE leads (user_id int, email text); CREATE TABLE cards (user_id int, phone text)",
        "clients.table = 'firm.clients'
         leads.links = [{ column = 'user_id', to = 'users', on_delete = 'delete' }]
         cards.links = [{ column = 'user_id', to = 'users', on_delete = 'detach' }]",
        "unreached.cards.phone unreached.clients.email",
    );
}

#[test]
fn a_ghost_may_collide_in_a_unique_index_that_lacks_the_key() {
    assert_doubts(
        "CREATE TABLE votes (id int PRIMARY KEY, poll int, voter int NOT NULL, judge int NOT NULL, UNIQUE (poll, voter), UNIQUE (id, judge))",
        "votes.links = [{ column = 'voter', to = 'users', on_delete = 'detach', ghost = 3 },
                        { column = 'judge', to = 'users', on_delete = 'detach', ghost = 3 }]",
        "ghost.votes.voter",
    );
}

#[test]
fn a_kept_record_may_lose_its_lines_to_an_erasure() {
    assert_doubts(
        "CREATE TABLE fees (user_id int, bill_id int); CREATE TABLE taxes (bill_id int)",
        "fees.links = [{ column = 'user_id', to = 'users', on_delete = 'delete' },
                       { column = 'bill_id', to = 'bills', on_delete = 'delete' }]
         taxes.links = [{ column = 'bill_id', to = 'bills', on_delete = 'delete' }]",
        "lines.fees",
    );
}

#[test]
fn a_detached_record_may_lose_its_lines_to_an_erasure() {
    assert_doubts(
        "CREATE TABLE invoices (id int PRIMARY KEY, user_id int); CREATE TABLE items (user_id int, invoice_id int)",
        "invoices.links = [{ column = 'user_id', to = 'users', on_delete = 'detach' }]
         items.links = [{ column = 'user_id', to = 'users', on_delete = 'delete' },
                        { column = 'invoice_id', to = 'invoices', on_delete = 'delete' }]",
        "lines.items",
    );
}

#[test]
fn a_record_with_a_floor_may_lose_its_lines_to_a_shorter_period() {
    assert_doubts(
        "CREATE TABLE invoices (id int PRIMARY KEY, at date); CREATE TABLE items (invoice_id int, at date)",
        "invoices = { clock = 'at', keep_at_least = '7y' }
         [datasets.items]
         links = [{ column = 'invoice_id', to = 'invoices', on_delete = 'delete' }]
         clock = 'at'
         delete_after = '1y'
         [jobs.purge]
         schedule = 'daily'
         delete = ['items']",
        "lines.items",
    );
}
