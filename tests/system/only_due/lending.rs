//! The same binaries on a second schema.

use std::collections::BTreeSet;

use crate::support::*;

const PATRONS: &str = r#"left(known_as, 4) FROM "Lending"."Patron""#;
const LOANS: &str = r#"loan_no FROM "Lending".loans"#;
const FINES: &str = r#"fine_no FROM "Lending".fines"#;
const REVIEWS: &str = r#"(reviewer IS NULL, byline, stars) FROM "Lending".reviews"#;
const SUGGESTIONS: &str = r#""select" FROM "Lending"."order""#;

pub async fn library() -> World {
    let (tables, policy) =
        (include_str!("../../fixtures/lending.sql"), include_str!("../../fixtures/lending.toml"));
    World::new(tables, policy).await
}

pub fn card(letter: &str) -> String {
    [8, 4, 4, 4, 12].map(|length| letter.repeat(length)).join("-")
}

async fn erase(world: &World, letter: &str) {
    world.deliver(&request(card(letter))).await;
    world.move_clock("15 days").await;
    world.run_job("forget").await;
}

#[tokio::test]
async fn the_two_schemas_share_no_name() {
    let names = "unnest(ARRAY[table_schema, table_name, column_name]::text[])
                 FROM information_schema.columns
                 WHERE table_schema !~ '^(pg_|information_schema|lapse)'";
    let (covis, lending) =
        (World::covis().await.list(names).await, library().await.list(names).await);
    let (covis, lending): (BTreeSet<_>, BTreeSet<_>) =
        (covis.split(' ').collect(), lending.split(' ').collect());

    assert!(covis.contains("users") && lending.contains("Patron"));
    assert_eq!(covis.intersection(&lending).next(), None);
}

#[tokio::test]
async fn a_patron_is_disabled_held_and_at_last_erased_by_every_kind_of_link() {
    let world = library().await;
    let _workers = world.start_each();
    world.deliver(&hold("case", json!({ "account_id": card("a").replace('-', "") }))).await;
    world.deliver(&with(request(card("a")), "data.account_id", json!(card("A")))).await;
    assert_eq!(world.list(r#"digits FROM "Lending".pins"#).await, "b c");
    world.settle().await;
    let before = world.all_rows().await;
    world.move_clock("15 days").await;
    world.run_job("forget").await;
    world.expect("erasure.deferred", json!({ "account_id": card("a") })).await;
    assert_eq!(world.all_rows().await, before);

    world.publish(&release("case")).await;

    world.expect("account.erased", json!({ "account_id": card("a") })).await;
    assert_eq!(world.list(PATRONS).await, "b c");
    assert_eq!(world.list(&format!("{PATRONS} WHERE sponsor IS NULL")).await, "b");
    assert_eq!(world.list(LOANS).await, "2 3 11 13");
    assert_eq!(world.list(FINES).await, "2");
    assert_eq!(world.list(REVIEWS).await, r#"(f,"by b",3) (t,"a reader's view",5)"#);
    assert_eq!(world.list(SUGGESTIONS).await, "5 6");
}

#[tokio::test]
async fn a_cancellation_gives_a_text_column_its_own_value_back() {
    let world = library().await;
    let _workers = world.start_all();
    let standings = r#"known_as || ':' || standing FROM "Lending"."Patron""#;

    world.deliver(&request(card("b"))).await;
    assert_eq!(world.list(standings).await, "a:good b:leaving c:good");
    world.deliver(&cancel(card("b"))).await;
    assert_eq!(world.list(standings).await, "a:good b:on probation c:good");

    world.publish(&request(7)).await;
    assert_mentions(world.dead_letter("accounts").await.reason(), "not a valid uuid");
}

#[tokio::test]
async fn a_floor_keeps_a_chain_of_shells_which_go_when_it_ends() {
    let world = library().await;
    let _workers = world.start_all();

    erase(&world, "b").await;

    world.expect("account.erased", json!({ "account_id": card("b") })).await;
    assert_eq!(world.list(FINES).await, "2 12");
    assert_eq!(world.list(LOANS).await, "1 2 11 12 13");
    assert_eq!(world.list(&format!("{LOANS} WHERE remark IS NULL")).await, "2");
    assert_eq!(world.list(PATRONS).await, "a c gone");

    world.move_clock("13 months").await;
    world.run_job("forget").await;

    assert_eq!(world.list(FINES).await, "12");
    assert_eq!(world.list(LOANS).await, "1 11 12 13");
    assert_eq!(world.list(PATRONS).await, "a c");
}

#[tokio::test]
async fn expiry_spares_null_clocks_floors_twin_addresses_and_rows_with_recent_answers() {
    let world = library().await;
    let _workers = world.start_all();

    world.run_job("tidy").await;

    assert_eq!(world.list(LOANS).await, "2 3 11 13");
    assert_eq!(world.list(FINES).await, "2");
    assert_eq!(world.list(SUGGESTIONS).await, "1 2 3");
}

#[tokio::test]
async fn a_flagged_answer_pins_its_ancestors_through_a_self_reference() {
    let world = library().await;
    let _workers = world.start_all();
    world.sql(r#"UPDATE "Lending"."order" SET frozen = true WHERE "select" = 3"#).await;

    erase(&world, "a").await;

    world.expect("erasure.deferred", json!({ "account_id": card("a") })).await;
    assert_eq!(world.list(SUGGESTIONS).await, "1 2 3 5 6");
    assert_eq!(world.list(PATRONS).await, "a b c");
    assert_eq!(world.list(LOANS).await, "2 3 11 13");
}

#[tokio::test]
async fn closing_a_branch_takes_its_patrons_but_no_row_of_another_branch() {
    let world = library().await;
    let _workers = world.start_all();
    world.deliver(&delete_workspace("north")).await;
    assert_eq!(
        world.list(r#"code FROM "Lending"."Branch" WHERE shut_on IS NOT NULL"#).await,
        "north"
    );
    assert_eq!(world.list(r#"digits FROM "Lending".pins"#).await, "c");
    world.move_clock("8 days").await;

    world.run_job("wind-up").await;

    world.expect("workspace.erased", json!({ "workspace_id": "north" })).await;
    // Loan 2 has a recent fine. Loans 3 and 12 are of southern copies, and answer 3 of a southerner.
    assert_eq!(world.list(LOANS).await, "2 3 11 12");
    assert_eq!(world.list(&format!("{LOANS} WHERE remark IS NULL")).await, "2");
    assert_eq!(world.list(SUGGESTIONS).await, "1 2 3");
    assert_eq!(world.list(PATRONS).await, "c gone gone");
    assert_eq!(world.list(r#"sign FROM "Lending"."Branch""#).await, "Closed South Street");
}
