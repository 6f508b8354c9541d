//! The 39 data types of the COVIS AI policy. Every expected value here is written from that policy,
//! and none is read from policy/covis.toml.

use std::collections::BTreeSet;

use self::Rule::*;
use crate::support::*;

const NOW: &str = "timestamptz '2099-06-15 12:00Z'";

#[derive(Clone, Copy)]
enum Rule {
    /// The table's rows are deleted after this period, by this job.
    Deleted(&'static str, &'static str, &'static str),
    /// The same, but the job empties this column.
    Anonymized(&'static str, &'static str, &'static str, &'static str),
    /// Deleted when the session ends. No hold covers a credential.
    Credential(&'static str),
    /// This query finds the account's id until 30 days after its deletion was asked for.
    WithAccount(&'static str),
    /// No job deletes these. After 7 years, this role may.
    Floor(&'static str, &'static str),
    /// No job deletes these, and their user may at any time.
    UntilRemoved(&'static str),
    /// This query always finds so many rows.
    Always(&'static str, i64),
}

#[rustfmt::skip]
const TYPES: [(&str, &[Rule]); 39] = [
    ("name, email, role", &[
        WithAccount("users WHERE (email LIKE 'person%' OR full_name = 'Person') AND id"),
        WithAccount("memberships WHERE user_id"),
    ]),
    ("password hash", &[WithAccount("users WHERE password_hash IS NOT NULL AND id")]),
    ("profile photo", &[WithAccount("users WHERE photo_key IS NOT NULL AND id")]),
    ("login history", &[Deleted("login_history", "90 days", "purge-login-history")]),
    ("session tokens", &[Credential("session_tokens")]),
    ("active sessions", &[Credential("sessions")]),
    ("professional profile", &[WithAccount("users WHERE num_nonnulls(years_of_experience, professional_profile) > 0 AND id")]),
    ("invoices and receipts", &[Floor("invoices", "super_admin")]),
    ("subscription history", &[Floor("subscriptions", "super_admin")]),
    ("transaction records", &[Floor("transactions", "super_admin")]),
    ("payment method tokens", &[UntilRemoved("payment_methods")]),
    ("raw card numbers", &[Always("information_schema.columns WHERE table_schema = 'public' AND column_name ~ 'card|(^|_)(pan|cvc|cvv|number)'", 0)]),
    ("gateway order ids", &[Floor("gateway_orders", "super_admin")]),
    ("billing disputes", &[Floor("billing_disputes", "super_admin")]),
    ("chat history", &[
        Deleted("chat_messages", "12 months", "purge-chat-history"),
        Deleted("chat_threads", "12 months", "purge-chat-history"),
    ]),
    ("uploaded files", &[Deleted("files", "12 months", "purge-files")]),
    ("AI outputs", &[Deleted("ai_outputs", "12 months", "purge-ai-outputs")]),
    ("agent configurations", &[WithAccount("agent_configs WHERE num_nonnulls(user_id, author_name) > 0 AND id")]),
    ("knowledge base entries", &[Deleted("knowledge_entries", "12 months", "purge-files")]),
    ("LinkedIn imports", &[WithAccount("linkedin_imports WHERE id")]),
    ("call logs", &[Deleted("call_logs", "12 months", "purge-call-logs")]),
    ("call recordings", &[Deleted("call_recordings", "12 months", "purge-files")]),
    ("token usage logs", &[Deleted("token_usage_logs", "12 months", "purge-token-logs")]),
    ("API call logs", &[Deleted("api_call_logs", "12 months", "purge-usage-logs")]),
    ("agent usage statistics", &[Deleted("agent_usage_stats", "12 months", "purge-usage-logs")]),
    ("feature usage analytics", &[Anonymized("feature_events", "12 months", "anonymize-feature-analytics", "user_id")]),
    ("resource usage metrics", &[Deleted("resource_usage_metrics", "12 months", "purge-resource-usage-logs")]),
    ("aggregated analytics", &[Always("aggregated_analytics", 1)]),
    ("audit logs", &[
        Anonymized("audit_logs", "12 months", "anonymize-audit-logs", "actor_email"),
        Deleted("audit_logs", "24 months", "purge-old-audit-logs"),
    ]),
    ("IP address logs", &[Deleted("ip_logs", "90 days", "purge-ip-logs")]),
    ("error logs", &[Deleted("error_logs", "90 days", "purge-error-logs")]),
    ("server logs", &[Deleted("server_logs", "90 days", "purge-ip-logs")]),
    ("security incidents", &[Floor("security_incidents", "legal")]),
    ("fraud investigations", &[Floor("fraud_investigations", "legal")]),
    ("subscription status changes", &[Deleted("subscription_status_changes", "24 months", "purge-subscription-status-history")]),
    ("support tickets", &[Deleted("support_tickets", "3 years", "purge-support-tickets")]),
    ("ticket attachments", &[Deleted("ticket_attachments", "3 years", "purge-support-tickets")]),
    ("in-app feedback", &[Deleted("feedback", "2 years", "purge-communications")]),
    ("email correspondence", &[Deleted("email_correspondence", "3 years", "purge-communications")]),
];

const NAMED_JOBS: [(&str, &str); 14] = [
    ("purge-expired-sessions", "hourly"),
    ("purge-error-logs", "daily"),
    ("purge-ip-logs", "daily"),
    ("purge-chat-history", "daily"),
    ("purge-call-logs", "daily"),
    ("purge-linkedin-data", "daily"),
    ("purge-inactive-users", "daily"),
    ("purge-deleted-accounts", "daily"),
    ("purge-deleted-workspaces", "daily"),
    ("purge-token-logs", "monthly"),
    ("purge-resource-usage-logs", "monthly"),
    ("anonymize-audit-logs", "monthly"),
    ("purge-old-audit-logs", "monthly"),
    ("purge-support-tickets", "quarterly"),
];

/// The accounts whose grace has a minute to go, ended a minute ago, and ended under a hold.
const ACCOUNTS: [i64; 3] = [101, 102, 103];

/// Each rule with the ids of its own three rows: a minute short, a minute past, and past but held.
fn rules() -> impl Iterator<Item = (&'static str, Rule, [i64; 3])> {
    let rules =
        TYPES.into_iter().flat_map(|(name, rules)| rules.iter().map(move |rule| (name, *rule)));
    rules
        .zip(200..)
        .map(|((name, rule), index)| (name, rule, [1, 2, 3].map(|row| index * 10 + row)))
}

fn now(event: Value) -> Value {
    with(event, "time", json!("2099-06-15T12:00:00Z"))
}

async fn arrange(world: &World) {
    for (account, minutes) in ACCOUNTS.into_iter().zip([1, -1, -1]) {
        world
            .sql(&format!(
                "INSERT INTO users (id, email, full_name, password_hash, photo_key, years_of_experience)
                 VALUES ({account}, 'person{account}@example.com', 'Person', 'x', 'photo{account}', 9);
                 INSERT INTO memberships VALUES (1, {account}, 'user');"
            ))
            .await;
        // An invoice makes the account's row stay, so each column has to be emptied in its own right.
        for table in ["invoices", "agent_configs", "linkedin_imports"] {
            world.sql(&covis_row(table, account, (account, 1), NOW)).await;
        }
        world.set_clock(&format!("{NOW} - interval '720 hours' + interval '{minutes} min'")).await;
        world.deliver(&request(account)).await;
    }
    world.set_clock(NOW).await;
    world.deliver(&hold("account", json!({ "account_id": ACCOUNTS[2] }))).await;

    for (_, rule, ids) in rules() {
        let (table, period) = match rule {
            Deleted(table, period, _) | Anonymized(table, period, ..) => (table, period),
            Credential(table) => (table, "0 days"),
            Floor(table, _) => (table, "7 years"),
            UntilRemoved(table) => (table, "50 years"),
            WithAccount(_) | Always(..) => continue,
        };
        for (id, minutes) in ids.into_iter().zip([1, -1, -1]) {
            let time = format!("{NOW} - interval '{period}' + interval '{minutes} min'");
            let user = if id == ids[2] && matches!(rule, Credential(_)) { ACCOUNTS[2] } else { 2 };
            world.sql(&covis_row(table, id, (user, 1), &time)).await;
        }
        if !matches!(rule, Credential(_)) {
            world.deliver(&hold(&ids[2].to_string(), rows(table, [ids[2]]))).await;
        }
    }
}

/// Asserts that each rule has taken its due row if and only if its job is among those `done`.
async fn assert_fates(world: &World, done: &BTreeSet<String>) {
    for (name, rule, ids) in rules() {
        let (query, ids, is_taken) = match rule {
            Deleted(table, _, job) => (format!("{table} WHERE id"), ids, done.contains(job)),
            Anonymized(table, _, job, column) => {
                assert_eq!(
                    world.count(&format!("{table} WHERE id / 10 = {}", ids[0] / 10)).await,
                    3
                );
                (format!("{table} WHERE {column} IS NOT NULL AND id"), ids, done.contains(job))
            }
            Credential(table) => {
                (format!("{table} WHERE id"), ids, done.contains("purge-expired-sessions"))
            }
            WithAccount(query) => {
                let is_swept =
                    query.starts_with("linkedin") && done.contains("purge-linkedin-data");
                (query.to_owned(), ACCOUNTS, is_swept || done.contains("purge-deleted-accounts"))
            }
            Floor(table, _) | UntilRemoved(table) => {
                (format!("{table} WHERE id"), ids, done.contains("requests"))
            }
            Always(query, count) => {
                assert_eq!(world.count(query).await, count, "{name}");
                continue;
            }
        };
        let [short, past, held] =
            ids.map(|id| format!("EXISTS (SELECT FROM {query} = {id})::integer"));
        let found = world.list(&format!("concat({short}, {past}, {held})")).await;
        let expected = match (is_taken, rule) {
            (false, _) => "111",
            (true, Credential(_)) => "100",
            (true, _) => "101",
        };
        assert_eq!(found, expected, "{name} (short, past, held) after {done:?}");
    }
}

#[tokio::test]
async fn each_data_type_goes_just_after_its_period_by_its_own_job_and_never_while_held() {
    let world = World::covis().await;
    let _workers = world.start_each();
    arrange(&world).await;

    let mut done = BTreeSet::new();
    let jobs = world.lapse_json(&["job", "list"]);
    // The named ones first, in the policy's order, and then those that fill its gaps.
    let added = jobs.as_array().unwrap().iter().map(|job| job["job"].as_str().unwrap());
    for job in NAMED_JOBS.iter().map(|(name, _)| *name).chain(added) {
        if done.insert(job.to_owned()) {
            world.run_job(job).await;
            assert_fates(&world, &done).await;
        }
    }

    for (name, rule, ids) in rules() {
        let (table, actor) = match rule {
            Floor(table, role) => (table, staff(role)),
            UntilRemoved(table) => (table, user(2)),
            _ => continue,
        };
        let [short, past, held] = ids.map(|id| now(delete_data(actor.clone(), rows(table, [id]))));
        if let Floor(..) = rule {
            assert_mentions(world.refused(&short).await, "must be kept for 7 years");
        }
        assert_eq!(world.carry_out(&past).await["deleted"], 1, "{name}");
        world.publish(&held).await;
        world.expect("erasure.deferred", json!({ "event_id": held["id"] })).await;
    }
    done.insert("requests".to_owned());
    assert_fates(&world, &done).await;
}

#[tokio::test]
async fn the_14_jobs_have_their_exact_names_and_frequencies() {
    let jobs = World::covis().await.lapse_json(&["job", "list"]);

    for (name, frequency) in NAMED_JOBS {
        let job = jobs.as_array().unwrap().iter().find(|job| job["job"] == name);
        assert_eq!(job.expect(name)["schedule"], frequency, "{name}");
    }
}

#[tokio::test]
async fn an_open_ticket_an_open_investigation_and_a_running_subscription_have_no_end() {
    let world = World::covis().await;
    let _workers = world.start_all();
    world.sql("UPDATE support_tickets SET resolved_at = NULL WHERE id = 41").await;
    world.move_clock("20 years").await;

    world.run_job("purge-support-tickets").await;

    assert_eq!(world.ids("support_tickets").await, "41");
    assert_eq!(world.ids("ticket_attachments").await, "41");
    for (role, table, id) in
        [("legal", "fraud_investigations", 52), ("super_admin", "subscriptions", 1)]
    {
        assert_mentions(
            world.refused(&delete_data(staff(role), rows(table, [id]))).await,
            "7 years",
        );
    }
}

#[tokio::test]
async fn imports_are_swept_once_the_grace_has_ended_however_late_they_are_written() {
    let world = World::covis().await;
    let _workers = world.start_all();
    for account in [1, 2, 3] {
        world.deliver(&request(account)).await;
    }
    world.move_clock("31 days").await;
    world.deliver(&request(4)).await;
    world.run_job("purge-deleted-accounts").await;
    assert_eq!(world.ids("users").await, "1 4 5", "user 1 stays as a shell");

    // Late for a shell and for an account with no row. The id of user 3 has a new owner.
    world
        .sql(
            "INSERT INTO users (id, email, full_name) VALUES (3, 'new@example.com', 'New');
             INSERT INTO linkedin_imports (id, user_id, workspace_id) VALUES (11, 1, 1), (21, 2, 1), (31, 3, 1)",
        )
        .await;
    world.run_job("purge-linkedin-data").await;

    assert_eq!(world.ids("linkedin_imports").await, "31 41 42 52");
}
