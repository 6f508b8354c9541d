//! `lapse plan` and `lapse explain`, compared with what then happens.

use crate::support::*;

/// The counts of each dataset that has any, from a plan or from a run.
fn changes(datasets: &Value) -> Vec<String> {
    let line = |(name, counts): (&String, &Value)| {
        format!("{name} {} {} {}", counts["deleted"], counts["anonymized"], counts["detached"])
    };
    datasets
        .as_object()
        .unwrap()
        .iter()
        .map(line)
        .filter(|line| !line.ends_with(" 0 0 0"))
        .collect()
}

async fn lending() -> World {
    World::new(
        include_str!("../../fixtures/lending.sql"),
        include_str!("../../fixtures/lending.toml"),
    )
    .await
}

#[tokio::test]
async fn a_jobs_plan_changes_nothing_and_has_the_counts_of_the_real_run() {
    let covis = [
        "purge-chat-history",
        "purge-files",
        "anonymize-audit-logs",
        "purge-old-audit-logs",
        "purge-deleted-accounts",
    ];
    for (world, account, held, jobs) in [
        (World::covis().await, json!(1), json!(3), &covis[..]),
        (lending().await, json!("a".repeat(32)), json!("c".repeat(32)), &["tidy", "forget"]),
    ] {
        let _workers = world.start_all();
        world.deliver(&request(account)).await;
        world.deliver(&hold("case", json!({ "account_id": held }))).await;
        world.move_clock("13 months").await;
        for job in jobs {
            world.settle().await;
            let before = world.all_rows().await;
            let planned = changes(&world.lapse_json(&["plan", "job", job])["datasets"]);
            assert_eq!(world.all_rows().await, before);
            assert_eq!(planned, changes(&world.run_job(job).await["datasets"]), "{job}");
            assert!(!planned.is_empty(), "{job}");
        }
    }
}

#[tokio::test]
async fn an_erasures_plan_says_what_is_kept_and_why_and_has_the_real_counts() {
    let world = World::chat().await;
    let _workers = world.start_all();
    world.deliver(&hold("case", rows("chat_messages", [211]))).await;

    for (kind, id) in [("account", 1), ("account", 2), ("workspace", 2), ("account", 4)] {
        let plan = world.lapse_json(&["plan", kind, &id.to_string()]);
        world.deliver(&emergency(json!({ format!("{kind}_id"): id }))).await;
        world.settle().await;

        let done = format!(
            "format('%s %s %s %s', dataset, deleted, anonymized, detached)
             FROM lapse.subject_counts WHERE (kind, id) = ('{kind}', '{id}')"
        );
        assert_eq!(changes(&plan["datasets"]).join(" "), world.list(&done).await, "{kind} {id}");
        let (dataset, reason, rows) = match (kind, id) {
            ("account", 1) => ("invoices", "under their floor", 2),
            ("account", 2) => ("chat_messages", "a legal hold or a court order", 1),
            ("account", _) => ("audit_logs", "immutable", 3),
            _ => ("invoices", "a `keep` link", 1),
        };
        assert_eq!(plan["datasets"][dataset]["kept"], json!({ reason: rows }));
    }
}

#[tokio::test]
async fn a_plan_takes_another_date_or_policy_and_can_print_its_sql() {
    let world = World::chat().await;
    let plan = ["plan", "job", "purge-chat-history"];
    let deleted = |more: &[&str]| {
        world.lapse_json(&[&plan, more].concat())["datasets"]["chat_messages"]["deleted"].clone()
    };

    assert_eq!(deleted(&[]), 6);
    assert_eq!(deleted(&["--as-of", "2999-01-01"]), 12);
    assert_eq!(
        deleted(&[
            "--policy",
            &world.file("new.toml", CHAT_POLICY.replace("default = \"12", "default = \"14"))
        ]),
        Value::Null
    );
    assert_mentions(
        world.lapse(&["plan", "account", "1", "--sql"]).succeeds(),
        "DELETE FROM \"public\".\"chat_messages\"",
    );
    world.lapse(&["plan", "job", "purge-chat"]).fails(2, "did you mean `purge-chat-history`?");
    world.lapse(&["plan", "account", "99"]).fails(1, "there is no account 99");
    assert_eq!(world.count("chat_messages").await, 12);
}

#[tokio::test]
async fn explain_gives_the_second_at_which_a_row_really_goes() {
    let world = World::chat().await;
    world.sql("UPDATE chat_messages SET created_at = '2100-01-31 10:00Z' WHERE id = 112").await;
    let _workers = world.start_all();
    world.deliver(&choose(1, "chat", "13 months")).await;

    let rule = &world.lapse_json(&["explain", "chat_messages", "112"])["rules"][0];

    assert_eq!(rule["due_at"], "2101-02-28T10:00:00Z");
    assert_eq!(rule["job"], json!(["purge-chat-history", "2101-03-01T00:00:00Z"]));
    assert_mentions(&rule["rule"], "setting `chat`");
    for (time, left) in [("2101-02-28 09:59:59Z", "112"), ("2101-02-28 10:00Z", "")] {
        world.stop_clock_at(time).await;
        world.run_job("purge-chat-history").await;
        assert_eq!(world.ids("chat_messages").await, left);
    }
}

#[tokio::test]
async fn explain_names_what_keeps_a_row() {
    let world = World::chat().await;
    let _workers = world.start_all();
    world.deliver(&hold("case-9", rows("chat_threads", [21]))).await;
    world.deliver(&request(3)).await;

    for (dataset, id, expected) in [
        ("chat_messages", "211", "Kept: the hold case-9."),
        ("users", "2", "Kept: a held row that refers to it."),
        ("invoices", "11", "Kept: its floor of 7 years, until"),
        ("audit_logs", "43", "Due to be anonymized at"),
        ("chat_threads", "11", "its last child is due by then"),
        ("chat_messages", "312", "the erasure of account 3"),
        ("users", "5", "No period or erasure is set to take it."),
    ] {
        assert_mentions(world.lapse(&["explain", dataset, id]).succeeds(), expected);
    }
    world.lapse(&["explain", "users", "99"]).fails(1, "has no row 99");
    world.lapse(&["explain", "user", "1"]).fails(2, "did you mean `users`?");
}

/// Every row has an editor, a parent and perhaps a sibling, so the search for holds has many stages and a cycle. One table
/// passes for large.
#[tokio::test]
async fn on_a_tangled_schema_a_plan_has_the_real_counts_wherever_the_hold_is() {
    let mut tables =
        "CREATE TABLE users (id int PRIMARY KEY); INSERT INTO users SELECT generate_series(1, 6);"
            .to_owned();
    let mut datasets = vec![plain("users")];
    for table in 1..=14 {
        let parent = if table < 3 { "users".to_owned() } else { format!("t{}", (table - 1) / 2) };
        let sibling = format!("t{}", if table % 4 == 0 { table - 1 } else { table });
        tables += &format!(
            "CREATE TABLE t{table} (id int PRIMARY KEY, editor int REFERENCES users, parent int REFERENCES {parent},
                 sibling int REFERENCES {sibling});
             INSERT INTO t{table} SELECT n, (n + {table} + 1) % 6 + 1, n,
                 CASE WHEN {table} % 4 = 0 OR {table} = 5 THEN nullif(n - 1, 0) END FROM generate_series(1, 6) n;"
        );
        let links = [
            "editor users detach".to_owned(),
            format!("parent {parent} delete"),
            format!("sibling {sibling} detach"),
        ];
        datasets.push(dataset(&format!("t{table}"), &links.each_ref().map(String::as_str), ""));
    }
    tables += "UPDATE pg_class SET relpages = 2000 WHERE relname = 't9'";
    let scopes = [
        json!({ "account_id": 2 }),
        rows("t12", [1]),
        rows("t9", [1, 3]),
        rows("t5", [2]),
        rows("t14", [4]),
    ];
    let mut all = std::collections::BTreeSet::new();
    for scope in scopes {
        let (world, _workers) = World::small(&tables, "", &datasets).await;
        world.deliver(&hold("case", scope.clone())).await;
        let planned = changes(&world.lapse_json(&["plan", "account", "1"])["datasets"]);
        world.deliver(&request(1)).await;

        assert_eq!(planned, changes(&world.run_job("accounts").await["datasets"]), "{scope}");
        assert_eq!(world.ids("users WHERE id > 1").await, "2 3 4 5 6");
        all.insert(planned);
    }
    assert!(all.len() >= 4, "{all:?}");
}
