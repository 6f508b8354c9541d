//! The person's own copy of a receipt.

use super::*;

const CASES: &str = "CREATE TABLE fraud_cases (id int PRIMARY KEY, user_id int REFERENCES users); INSERT INTO fraud_cases VALUES (1, 1);
    CREATE TABLE witnesses (id int PRIMARY KEY, case_id int REFERENCES fraud_cases); INSERT INTO witnesses VALUES (1, 1);
    CREATE TABLE tips (id int PRIMARY KEY, user_id int REFERENCES users); INSERT INTO tips VALUES (1, 1);
    CREATE TABLE \"chatLogs\" (id int PRIMARY KEY, user_id int REFERENCES users); INSERT INTO \"chatLogs\" VALUES (1, 1), (2, 1), (3, 2);";

pub async fn erased() -> (World, Process, String) {
    let datasets = [
        people(),
        dataset("bills", &["user_id users keep"], "label = 'Invoices <b>'"),
        dataset("fraud_cases", &["user_id users keep"], "confidential = true"),
        dataset("witnesses", &["case_id fraud_cases delete"], ""),
        dataset("tips", &["user_id users delete"], "confidential = true"),
        dataset("chatLogs", &["user_id users delete"], "table = '\"chatLogs\"'"),
    ];
    let keys = "organisation = { name = 'Müller & Co', contact = 'privacy@example.org' }";
    let (mut world, workers) =
        World::small(&format!("{PEOPLE}{BILLS}{CASES}"), keys, &datasets).await;
    let key = world.sign_receipts() + ".pub";
    world.publish(&with(erase(1), "data.reference", json!("DSR-1 --><script>"))).await;
    world.expect("account.erased", json!({})).await;
    (world, workers, key)
}

#[tokio::test]
async fn the_page_verifies_until_any_word_of_it_is_changed() {
    let (world, _workers, key) = erased().await;
    let page = world.call("receipt account 1 --html").succeeds();
    let verify = |text: &str| {
        world.call(&format!("verify {} --key {key} --chain", world.file("page.html", text)))
    };

    for same in [page.clone(), format!("\u{feff}{}\r\n", page.replace('\n', " \r\n"))] {
        assert_mentions(verify(&same).succeeds(), "account 1 is erased");
    }
    for changed in [
        page.replace("<b>2</b>", "<b>3</b>"),
        page.replace("<dd>1</dd>", "<dd>2</dd>"),
        page.replace("\"account_id\":\"1\"", "\"account_id\":\"2\""),
        page.replace("</style>", "table { display: none }</style>"),
        page.replace("\\u003e", ">"),
        format!("{page}<p>And everything else.</p>"),
        format!("<p>Also account 2.</p>{page}"),
    ] {
        assert_ne!(changed, page);
        verify(&changed).fails(1, "changed");
    }
}
