//! Compares what is left with what was written and asked for. It uses none of Lapse's code.

use std::collections::{BTreeSet, HashSet};
use std::time::Duration;

use super::platform::Platform;
use crate::support::*;

/// The accounts whose own events say that they must go.
const LEAVERS: &str = "SELECT id FROM witness.accounts WHERE story IN ('leaves', 'is held, then erased')
    UNION ALL SELECT a.id FROM lapse.inbox JOIN witness.accounts a ON a.id::text = subject_id
    WHERE event_type = 'account.deletion_cancelled' AND refusal IS NOT NULL AND story = 'cancels in a race'";

/// The holds that reached the database while a batch that had deleted their rows was still open.
pub const RACES: &str = "witness.bait WHERE has_met";

/// Each selects the violations of one promise. The witness has noted others on the way.
const CHECKS: [(&str, &str); 8] = [
    (
        "an erasure overtook a cancellation",
        "account FROM witness.messages JOIN witness.accounts a ON a.id = account
         WHERE story = 'cancels first' AND NOT is_old
           AND NOT EXISTS (SELECT FROM chat_messages m WHERE m.id = messages.id)",
    ),
    ("an account went that was not due", "id FROM witness.accounts EXCEPT SELECT id FROM users EXCEPT TABLE leavers"),
    ("a message went that was not due", "id FROM witness.messages EXCEPT SELECT id FROM chat_messages EXCEPT TABLE due"),
    ("an account stays that is due", "id FROM users INTERSECT TABLE leavers"),
    ("a message stays that is due", "id FROM chat_messages INTERSECT TABLE due"),
    ("an account stays disabled", "id FROM users WHERE login_disabled"),
    (
        "a count is wrong",
        "dataset FROM (VALUES
             ('users', (SELECT count(*) FROM witness.accounts) - (SELECT count(*) FROM users)),
             ('chat_messages', (SELECT count(*) FROM witness.messages) - (SELECT count(*) FROM chat_messages))
         ) real (dataset, gone)
         WHERE gone IS DISTINCT FROM (SELECT sum(deleted) FROM lapse.run_counts WHERE dataset = real.dataset)",
    ),
    ("a run failed", "detail FROM lapse.runs WHERE state = 'failed'"),
];

/// Each selects events that Lapse must have published exactly once, as `Platform::heard` names them.
const ANSWERS: [&str; 5] = [
    "'hold.confirmed ' || id FROM witness.accounts WHERE story LIKE 'is held%'",
    "'hold.lifted ' || id FROM witness.accounts WHERE story LIKE 'is held%'",
    "'account.erased ' || id FROM leavers",
    "'request.refused ' || event_id FROM lapse.inbox WHERE refusal IS NOT NULL",
    "'data.deleted ' || event_id FROM lapse.inbox WHERE event_type = 'data.deletion_requested'",
];

async fn select(world: &World, query: &str) -> Vec<String> {
    let sql = format!(
        "WITH leavers AS ({LEAVERS}),
         due AS (SELECT m.id FROM witness.messages m JOIN witness.accounts a ON a.id = account
                 WHERE is_old OR story LIKE '%deletes its messages' OR account IN (TABLE leavers))
         SELECT value::text FROM (SELECT {query}) found (value)"
    );
    sqlx::query_scalar(sqlx::AssertSqlSafe(sql)).fetch_all(&world.database).await.unwrap()
}

async fn rest(world: &World) {
    let busy = "1 FROM lapse.runs WHERE wake_at IS NOT NULL UNION SELECT 1 FROM lapse.outbox";
    while !select(world, busy).await.is_empty() {
        tokio::time::sleep(Duration::from_millis(200)).await;
    }
}

/// Waits until each confirmed event was applied, refused or dead-lettered. Gives the dead letters.
async fn account_for_events(platform: &Platform<'_>) -> usize {
    let (world, mut missing, mut progress) =
        (platform.world, usize::MAX, std::time::Instant::now());
    loop {
        let letters = world.lapse_json(&["dlq", "list", "--each", "1000000"]);
        let letters = letters.as_array().unwrap();
        let mut known =
            HashSet::<String>::from_iter(select(world, "event_id FROM lapse.inbox").await);
        for letter in letters {
            assert!(
                letter["cause"].as_str().unwrap().contains("`data.actor`"),
                "a good message died: {letter}"
            );
            known.insert(letter["event_id"].as_str().unwrap().to_owned());
        }
        let lost: Vec<_> = platform.confirmed().difference(&known).cloned().collect();
        if lost.is_empty() {
            return letters.len();
        } else if lost.len() < missing {
            (missing, progress) = (lost.len(), std::time::Instant::now());
        }
        assert!(progress.elapsed().as_secs() < 90, "confirmed events were lost: {lost:?}");
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
}

/// Reports every kind, since one cause often has several. tests/mutations/run.sh reads these lines.
async fn assert_no_violation(world: &World) {
    let noted = select(world, "DISTINCT what FROM witness.violations").await;
    let noted = noted.iter().map(|what| {
        (what.as_str(), format!("account FROM witness.violations WHERE what = '{what}'"))
    });
    let mut report = String::new();
    for (violation, query) in noted.chain(CHECKS.map(|(what, query)| (what, query.to_owned()))) {
        let found = BTreeSet::from_iter(select(world, &query).await);
        if !found.is_empty() {
            let some = Vec::from_iter(found.iter().take(10));
            report += &format!("\nviolation: {violation} ({}, among them {some:?})", found.len());
        }
    }
    assert!(report.is_empty(), "{report}");
}

/// Gives the run's figures.
pub async fn check(platform: &Platform<'_>) -> String {
    let world = platform.world;
    account_for_events(platform).await;
    rest(world).await;
    world.until("NOT EXISTS (SELECT FROM lapse.subjects WHERE erase_after > now())").await;
    for job in ["purge-chat-history", "purge-deleted-accounts"] {
        platform.publish(&timer(job)).await;
    }
    let dead = account_for_events(platform).await;
    rest(world).await;

    assert_no_violation(world).await;
    let named = select(world, "attachment FROM chat_messages WHERE attachment IS NOT NULL").await;
    assert_eq!(platform.files("").await, BTreeSet::from_iter(named), "files and rows disagree");
    for query in ANSWERS {
        for answer in select(world, query).await {
            platform.hear(&answer).await;
            assert_eq!(platform.heard.borrow()[&answer].len(), 1, "{answer}");
        }
    }
    world.lapse(&["verify"]).succeeds();
    let (erased, held) =
        (select(world, "id FROM leavers").await.len(), world.count("witness.held").await);
    assert!(erased > 0 && held > 0);
    let deleted = world.list("sum(deleted) FROM lapse.run_counts").await;
    let (races, events) = (world.count(RACES).await, platform.confirmed().len());
    format!(
        "{events} events, {dead} dead letters, {held} holds ({races} in mid-batch), {erased} erasures, {deleted} rows deleted; no violation"
    )
}
