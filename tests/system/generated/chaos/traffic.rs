//! What users, Legal, the timers and the application do meanwhile. Each new account has one story.

use std::cell::Cell;
use std::time::Duration;

use fastrand::Rng;
use futures_util::{StreamExt, stream};
use tokio::time::sleep;

use super::platform::Platform;
use crate::support::*;

const STORIES_AT_ONCE: usize = 300;

/// How many in 100 accounts have each story.
const STORIES: [(&str, usize); 8] = [
    ("is refused", 34),
    ("leaves", 22),
    ("cancels first", 16),
    ("cancels in a race", 10),
    ("is held while purged", 10),
    ("is held, then erased", 4),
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
        tell(platform, id, Rng::with_seed(seed << 32 | id))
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
                 WHERE id = {id} AND story <> 'deletes its messages'"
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

async fn tell(platform: &Platform<'_>, id: u64, mut random: Rng) {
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
        "deletes its messages" => {
            send(delete_data(user(id), json!({ "account_id": id, "dataset": "chat_messages" })))
                .await
        }
        _ => {
            sleep(a_moment).await;
            platform.let_workers_catch_up().await;
            send(hold(&name, json!({ "account_id": id }))).await;
            if story == "is held, then erased" {
                send(erase(id)).await;
            }
            platform.hear(&format!("hold.confirmed {id}")).await;
            let files = async || {
                if has_files { Some(platform.files(&format!("{id}/")).await) } else { None }
            };
            let before = files().await;
            sleep(a_moment * 2).await;
            assert_eq!(files().await, before, "a file was lost under the hold {id}");
            send(release(&name)).await;
        }
    }
}
