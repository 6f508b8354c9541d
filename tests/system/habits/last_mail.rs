//! `on_erased`: one mail after the erasure, and then the address is gone.

use super::*;

const MAIL: &str = "mail = { from = 'privacy@example.org', product = 'Forum', address = 'email', name = 'name', on_erased = true }
    account.disable.email = 'nobody@invalid'";

async fn world() -> (World, Smtp) {
    let (mut world, smtp) =
        (World::new(PEOPLE, &small_policy(MAIL, &[plain("users")])).await, Smtp::start());
    world.set("SMTP_URL", format!("smtp://127.0.0.1:{}", smtp.port));
    (world, smtp)
}

impl World {
    async fn until_no_address(&self) {
        eventually("a ledger with no address", async || {
            (!self.whole_ledger().await.contains("alder@")).then_some(())
        })
        .await
    }
}

#[tokio::test]
async fn the_mail_goes_to_the_address_from_before_disabling_and_never_to_the_next_owner_of_the_id()
{
    let (world, smtp) = world().await;
    let _workers = world.start_each();
    for event in [request(1), request(2), cancel(2)] {
        world.deliver(&event).await;
    }
    world.run_job("accounts").await;
    world.sql("INSERT INTO users VALUES (1, 'heir@example.org', 'Heir')").await;
    world.run_job("accounts").await;
    assert!(!world.lapse(&["export"]).succeeds().contains("alder@"));

    let _notifier = world.start("notifier");

    world.until_no_address().await;
    let mails = smtp.take(3).await;
    let last = Vec::from_iter(mails.iter().filter(|mail| mail.subject.contains("erasure")));
    assert_eq!(Vec::from_iter(last.iter().map(|mail| &mail.recipients)), ["alder@example.org"]);
    assert_mentions(&last[0].body, "We have erased your account");
    assert_eq!(world.count("lapse.last_addresses").await, 0);
}

#[tokio::test]
async fn no_mail_says_erased_while_a_hold_defers_that() {
    let (world, smtp) = world().await;
    let _workers = world.start_all();
    world.deliver(&hold("case", json!({ "account_id": 1 }))).await;
    world.defer(1).await;
    assert_eq!(world.count("lapse.notices").await, 0);

    world.release_for("1").await;

    assert_eq!(smtp.take(1).await[0].recipients, "alder@example.org");
    world.until_no_address().await;
}

#[tokio::test]
async fn the_address_goes_also_if_the_mail_is_refused_turned_off_or_never_sent() {
    let (refusing, smtp) = world().await;
    smtp.refuse_once("alder@example.org", 550);
    let (mut silent, _smtp) = world().await;
    silent.set("SMTP_URL", "none");
    for world in [&refusing, &silent] {
        let _workers = world.start_all();
        world.erase_account("1").await;
        world.until_no_address().await;
    }

    let (world, _smtp) = world().await;
    let _workers = world.start_each();
    world.erase_account("1").await;
    for (day, is_kept) in [(6, true), (8, false)] {
        world.move_clock(&format!("{day} days")).await;
        world.run_job("accounts").await;
        assert_eq!(world.whole_ledger().await.contains("alder@"), is_kept);
    }
}
