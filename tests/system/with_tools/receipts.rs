//! The person's own copy of a receipt, as a browser sees it.

use crate::people::receipts::erased;
use crate::support::*;

#[tokio::test]
async fn the_page_is_in_plain_words_and_only_the_operators_copy_names_what_is_confidential() {
    let (world, _workers, _) = erased().await;
    let page = world.file("receipt.html", "");
    world.lapse(&["receipt", "account", "1", "--output", &page]).succeeds();

    let (dom, own) = (world.dom(&page), world.receipt("account", "1"));
    for words in [
        "Müller &amp; Co",
        "DSR-1 --&gt;&lt;script&gt;",
        "Chat logs <b>2</b>",
        "Invoices &lt;b&gt;",
        "privacy@example.org",
    ] {
        assert_mentions(&dom, words);
    }
    let (shown, whole) = (dom.split("<!--").next().unwrap(), dom.to_lowercase());
    for word in ["fraud", "witness", "tips", "<script", "alder"] {
        assert!(!whole.contains(word), "{word}");
    }
    for jargon in ["shell", "floor", "dataset", "anonymized", "ledger"] {
        assert!(!shown.contains(jargon), "{jargon}");
    }
    assert_eq!(world.kept("1"), "bills:policy fraud_cases:policy users:shell witnesses:policy");
    assert_eq!(
        (&own["deleted"]["tips"], &own["organisation"]["name"]),
        (&json!(1), &json!("Müller & Co"))
    );
    assert_eq!(own["reference"], "DSR-1 --><script>");

    world.deliver(&hold("case", json!({ "account_id": 2 }))).await;
    world.publish(&erase(2)).await;
    world.expect("erasure.deferred", json!({})).await;
    assert_eq!(world.call("receipt account 2 --html").fails(1, "not complete").output(), "");
}

#[tokio::test]
async fn covis_receipt_is_one_sheet_and_fits_a_phone() {
    let world = World::covis().await;
    let _workers = world.start_all();
    world.erase_now(5).await;
    let page = world.file("receipt.html", world.call("receipt account 5 --html").succeeds());
    assert_mentions(world.kept("5"), "fraud_investigations");
    assert!(!world.dom(&page).to_lowercase().contains("fraud"));
    assert_eq!((world.printed_sheets(&page), world.fits_a_phone(&page)), (1, true));
}
