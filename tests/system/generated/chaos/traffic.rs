//! What users, Legal, the timers and the application do meanwhile. Each new account has one story.

use std::cell::Cell;
use std::time::Duration;

use fastrand::Rng;
use futures_util::{StreamExt, stream};
use tokio::time::{sleep, timeout};

use super::platform::{BEFORE_LOOKING_AGAIN, Platform};
use crate::support::*;

const STORIES_AT_ONCE: usize = 300;
/// Above the ids of the steady traffic.
const FIRST_EXTRA_ACCOUNT: u64 = 1_000_000_000;
/// Longer than a deletion waits for the holds worker, in case one goes ahead when it gives up.
const LONGEST_TEMPTATION: Duration = Duration::from_secs(15);

/// How many in 100 accounts have each story.
const STORIES: [(&str, usize); 10] = [
    ("is refused", 34),
    ("leaves", 22),
    ("cancels first", 16),
    ("cancels in a race", 10),
    ("is held while purged", 5),
    ("is held in mid-batch", 5),
    ("is held, then erased", 3),
    ("is held, then deletes its messages", 1),
    ("deletes its messages", 2),
    ("sends nonsense", 2),
];

pub async fn run(platform: &Platform<'_>, seed: u64, is_over: &Cell<bool>) {
    let (newest, pause) = (Cell::new(0), Duration::from_millis(size("PAUSE_MS", 150)));
    let accounts = stream::iter(1..).take_while(|_| std::future::ready(!is_over.get()));
    let arrivals = accounts.then(async |id| {
        sleep(pause).await;
        if id % 4 == 0 {
            platform.let_workers_catch_up().await;
        }
        newest.set(id);
        id
    });
    let stories = arrivals.for_each_concurrent(STORIES_AT_ONCE, |id| {
        tell(platform, id, Rng::with_seed(seed << 32 | id), is_over)
    });
    let timers = async {
        for job in ["purge-chat-history", "purge-deleted-accounts"]
            .iter()
            .cycle()
            .take_while(|_| !is_over.get())
        {
            platform.publish(&timer(job)).await;
            sleep(Duration::from_secs(2)).await;
        }
    };
    // It also writes for accounts that are being erased, and under threads that are being purged.
    let application = async {
        let mut random = Rng::with_seed(seed);
        while !is_over.get() {
            let (id, old) = (newest.get().saturating_sub(random.u64(..150)), random.u8(..20));
            let write = format!(
                "SELECT witness.write(id, {old}, 1, NULL) FROM witness.accounts
                 WHERE id = {id} AND story NOT LIKE '%deletes its messages'"
            );
            platform.sql(&write).await;
            // Now and then, enough for a purge to go by ranges of pages.
            if random.u8(..100) == 0 {
                platform.sql(&write.replace(&format!("(id, {old},"), "(id, 6000,")).await;
                platform.sql("ANALYZE chat_messages").await;
            }
            sleep(Duration::from_millis(100)).await;
        }
    };
    tokio::join!(stories, timers, application);
}

/// For a time when no holds worker runs. Two holds and a cancellation go into their queue, and then
/// the deletions that they must stop are asked for. Returns once those have had their chance.
pub async fn tempt(platform: &Platform<'_>, round: u64) {
    let ids @ [erased, emptied, staying] = [0, 1, 2].map(|n| FIRST_EXTRA_ACCOUNT + round * 3 + n);
    let stories = ["is held, then erased", "is held, then deletes its messages", "cancels first"];
    for (id, story) in ids.iter().zip(stories) {
        assert!(platform.sql(&format!("SELECT witness.sign_up({id}, '{story}', 0, NULL)")).await);
    }
    let (asked, held) = (request(staying), [erased, emptied]);
    platform.publish(&cancel(staying)).await;
    for id in held {
        platform.publish(&hold(&id.to_string(), json!({ "account_id": id }))).await;
    }
    for event in [asked, erase(erased), delete_messages(emptied)] {
        platform.publish(&event).await;
    }

    let is_due = format!(
        "EXISTS (SELECT FROM lapse.subjects WHERE id = '{staying}' AND (erase_after < now() OR state <> 'scheduled'))"
    );
    // The first round, which is a short run's only one, doesn't wait until the erasure is parked.
    let is_stopped = match round {
        0 => {
            "turn > 0 AND started_at < now() - interval '2 s'
              AND EXISTS (SELECT FROM lapse.barrier_markers WHERE NOT passed)"
        }
        _ => "detail LIKE '%holds worker%'",
    };
    let is_decided = format!(
        "NOT EXISTS (SELECT FROM chat_messages WHERE thread_id BETWEEN {erased} AND {staying})
         OR EXISTS (SELECT FROM lapse.runs WHERE work->'subject'->>'id' = '{erased}' AND {is_stopped})"
    );
    let _ = timeout(LONGEST_TEMPTATION, async {
        platform.until(&is_due).await;
        platform.publish(&timer("purge-deleted-accounts")).await;
        platform.until(&is_decided).await;
    })
    .await;
    for id in held {
        platform.publish(&release(&id.to_string())).await;
    }
}

fn delete_messages(id: u64) -> Value {
    delete_data(user(id), json!({ "account_id": id, "dataset": "chat_messages" }))
}

async fn tell(platform: &Platform<'_>, id: u64, mut random: Rng, is_over: &Cell<bool>) {
    let story = STORIES
        .iter()
        .flat_map(|(story, copies)| vec![*story; *copies])
        .nth(random.usize(..100))
        .unwrap();
    let is_held = story.starts_with("is held");
    let (has_files, name) = (random.u8(..if is_held { 8 } else { 40 }) == 0, id.to_string());
    for age in ["old", "recent"].iter().filter(|_| has_files) {
        platform.bucket.put(&format!("{id}/{age}"), "an upload").await;
    }
    let (old, file) =
        (if is_held { 60 } else { 2 }, if has_files { format!("'{id}'") } else { "NULL".into() });
    assert!(platform.sql(&format!("SELECT witness.sign_up({id}, '{story}', {old}, {file})")).await);

    let (twice, a_moment) = (random.u8(..10) == 0, Duration::from_millis(random.u64(..2000)));
    let send = async |event: Value| {
        for _ in 0..=u8::from(twice) {
            platform.publish(&event).await;
        }
    };
    match story {
        "cancels first" => {
            let asked = request(id);
            send(cancel(id)).await;
            send(asked).await;
        }
        "cancels in a race" => {
            send(request(id)).await;
            sleep(a_moment).await;
            send(cancel(id)).await;
        }
        "leaves" => {
            send(request(id)).await;
            send(request(id)).await;
        }
        "is refused" => {
            for stranger in 1..=16 {
                send(with(request(id), "data.actor.id", json!(id + stranger))).await;
            }
        }
        "sends nonsense" => send(with(request(id), "data.actor", json!("nonsense"))).await,
        "deletes its messages" => send(delete_messages(id)).await,
        _ => {
            // See `witness.linger`.
            let in_batch = format!(
                "EXISTS (SELECT FROM pg_locks WHERE locktype = 'advisory' AND classid = 0 AND objid = {id})"
            );
            if story == "is held in mid-batch" {
                let is_taken = format!(
                    "has_met IS NOT NULL OR {in_batch} FROM witness.bait WHERE account = {id}"
                );
                while !is_over.get() && !platform.sees(&is_taken).await {
                    sleep(BEFORE_LOOKING_AGAIN).await;
                }
            } else {
                sleep(a_moment).await;
                platform.let_workers_catch_up().await;
            }
            send(hold(&name, json!({ "account_id": id }))).await;
            match story {
                "is held in mid-batch" => {
                    let sent =
                        format!("UPDATE witness.bait SET is_held = true WHERE account = {id}");
                    assert!(platform.sql(&sent).await);
                    // The release would otherwise find the rows of a batch that has yet to commit.
                    platform.until(&format!("NOT {in_batch}")).await;
                }
                "is held, then erased" => send(erase(id)).await,
                "is held, then deletes its messages" => send(delete_messages(id)).await,
                _ => {}
            }
            platform.hear(&format!("hold.confirmed {id}")).await;
            let files = async || {
                if has_files { Some(platform.files(&format!("{id}/")).await) } else { None }
            };
            let before = files().await;
            sleep(a_moment * 2).await;
            if files().await != before {
                let lost = format!(
                    "INSERT INTO witness.violations VALUES ('a file was lost under a hold', {id})"
                );
                assert!(platform.sql(&lost).await);
            }
            send(release(&name)).await;
        }
    }
}
