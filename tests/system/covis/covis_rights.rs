//! Every role with every kind of request, on the actor's own data, a colleague's and a stranger's.
//! The expected rights are written from the COVIS AI policy, and not read from policy/covis.toml.

use crate::support::*;

const ROLES: [&str; 5] = ["user", "company_admin", "platform_admin", "super_admin", "legal"];

/// For each of `ROLES`, whose data it may reach: `o`wn, a `c`olleague's, a `s`tranger's.
type Rights = [&'static str; 5];

const NOBODY: Rights = ["", "", "", "", ""];
const OWNER: Rights = ["o", "o", "", "", ""];
const OWNER_OR_ADMIN: Rights = ["o", "oc", "", "", ""];
const OWNER_OR_SUPER_ADMIN: Rights = ["o", "o", "", "ocs", ""];
const ADMIN: Rights = ["", "oc", "", "", ""];
const PLATFORM_ADMIN: Rights = ["", "", "ocs", "", ""];
const SUPER_ADMIN: Rights = ["", "", "", "ocs", ""];
const LEGAL: Rights = ["", "", "", "", "ocs"];

const DATASETS: [(Rights, &str); 8] = [
    (OWNER, "api_keys payment_methods"),
    (OWNER_OR_ADMIN, "chat_threads chat_messages files ai_outputs linkedin_imports"),
    (OWNER_OR_SUPER_ADMIN, "sessions"),
    (ADMIN, "agent_configs knowledge_entries call_logs call_recordings"),
    (PLATFORM_ADMIN, "support_tickets ticket_attachments feedback email_correspondence"),
    (SUPER_ADMIN, "invoices subscriptions transactions gateway_orders billing_disputes"),
    (LEGAL, "security_incidents fraud_investigations"),
    (
        NOBODY,
        "login_history session_tokens token_usage_logs api_call_logs agent_usage_stats feature_events
         resource_usage_metrics audit_logs ip_logs error_logs server_logs subscription_status_changes",
    ),
];

/// One role and one owner, with tenants of its own. Its ids are `base` and the next two.
#[derive(Clone, Copy)]
struct Cell {
    base: i64,
    role: usize,
    whose: char,
}

impl Cell {
    fn all(base: i64) -> impl Iterator<Item = Self> {
        (0..15).map(move |n| Self {
            base: base + n as i64 * 3,
            role: n / 3,
            whose: ['o', 'c', 's'][n % 3],
        })
    }

    /// The account and the workspace whose data the request is about.
    fn owner(self) -> (i64, i64) {
        match self.whose {
            'o' => (self.base, self.base),
            'c' => (self.base + 1, self.base),
            _ => (self.base + 2, self.base + 2),
        }
    }

    fn tenants(self) -> String {
        let base = self.base;
        format!(
            "INSERT INTO workspaces (id, name, created_at) VALUES ({base}, 'own', '2020-01-01'), ({base} + 2, 'other', '2020-01-01');
             INSERT INTO users (id, email, full_name, photo_key, created_at)
             SELECT n, n, 'Person', 'photo' || n, '2020-01-01' FROM generate_series({base}, {base} + 2) n;
             INSERT INTO memberships VALUES ({base}, {base}, 'user'), ({base}, {base} + 1, 'user'),
                                            ({base} + 2, {base} + 2, 'user');"
        )
    }

    /// Publishes the event as this cell's actor. `effect` is SQL that is true once it has had one.
    async fn send(self, world: &World, event: Value, rights: Rights, effect: String) -> Expected {
        let actor = json!({ "id": self.base, "role": ROLES[self.role], "workspace_id": self.base });
        let event = with(event, "data.actor", actor);
        world.publish(&event).await;
        Expected { is_allowed: rights[self.role].contains(self.whose), event, effect }
    }
}

struct Expected {
    event: Value,
    is_allowed: bool,
    effect: String,
}

async fn assert_outcomes(world: &World, expected: &[Expected]) {
    for Expected { event, is_allowed, .. } in expected {
        let handled = async || Some(world.refusal(event).await).filter(|reason| !reason.is_empty());
        let reason = eventually("an outcome", handled).await;
        assert!(
            if *is_allowed { reason == "-" } else { reason.contains("may") },
            "{reason}: {event}"
        );
    }
    world.settle().await;
    for Expected { event, is_allowed, effect } in expected {
        assert_eq!(
            world.list(&format!("({effect}) IS TRUE")).await,
            is_allowed.to_string(),
            "{event}"
        );
    }
    let refused = expected.iter().filter(|expected| !expected.is_allowed).count();
    assert_eq!(world.unclaimed("request.refused").await, refused);
}

#[tokio::test]
async fn each_dataset_is_deleted_from_only_by_those_whom_the_policy_names() {
    let world = World::covis().await;
    let _workers = world.start_all();
    world.sql(&Cell::all(2000).map(Cell::tenants).collect::<String>()).await;
    let (mut expected, mut ids) = (Vec::new(), 5000..);

    for (rights, tables) in DATASETS {
        for table in tables.split_whitespace() {
            for (cell, id) in Cell::all(2000).zip(&mut ids) {
                world.sql(&covis_row(table, id, cell.owner(), "now() - interval '8 years'")).await;
                let effect = format!("NOT EXISTS (SELECT FROM {table} WHERE id = {id})");
                expected.push(
                    cell.send(&world, delete_data(Value::Null, rows(table, [id])), rights, effect)
                        .await,
                );
            }
        }
    }

    assert_outcomes(&world, &expected).await;
    let listed = DATASETS.iter().flat_map(|(_, tables)| tables.split_whitespace()).count() as i64;
    let apart = ["users", "workspaces", "memberships", "aggregated_analytics"].len() as i64;
    assert_eq!(world.count("pg_tables WHERE schemaname = 'public'").await, listed + apart);
}

/// For a cell: an event that sets the scene, the request, who may make it, and its effect.
#[rustfmt::skip]
fn other_requests(cell: Cell) -> Vec<(Option<Value>, Value, Rights, String)> {
    let ((account, workspace), id) = (cell.owner(), &cell.base.to_string());
    let (of_account, of_workspace) = (json!({ "account_id": account }), json!({ "workspace_id": workspace }));
    let chats = |scope: &Value| with(scope.clone(), "dataset", json!("chat_threads"));
    let disabled = format!("login_disabled FROM users WHERE id = {account}");
    let closed = format!("access_disabled FROM workspaces WHERE id = {workspace}");
    let any = |rows: &str| format!("EXISTS (SELECT FROM {rows})");
    let no = |rows: &str| format!("NOT {}", any(rows));
    let chat = format!("chat_threads WHERE id = {id}");
    let held = format!("lapse.hold_targets WHERE hold_id = '{id}'");
    let ordered = format!("lapse.override_targets WHERE override_id = '{id}'");
    let keep = || order(id, "keep_at_least", "9 years", of_account.clone());
    let clear = with(delete_data(Value::Null, of_account.clone()), "data.columns", json!(["photo_key"]));
    let started = timer("anonymize-audit-logs");
    let run = format!("lapse.runs WHERE event_id = '{}'", started["id"].as_str().unwrap());
    vec![
        (None, request(account), OWNER_OR_SUPER_ADMIN, format!("SELECT {disabled}")),
        (Some(request(account)), cancel(account), OWNER_OR_SUPER_ADMIN, format!("SELECT NOT {disabled}")),
        (None, delete_workspace(workspace), ADMIN, format!("SELECT {closed}")),
        (Some(delete_workspace(workspace)), restore_workspace(workspace), ADMIN, format!("SELECT NOT {closed}")),
        (None, clear, OWNER, format!("SELECT photo_key IS NULL FROM users WHERE id = {account}")),
        (None, delete_data(Value::Null, chats(&of_account)), OWNER_OR_ADMIN, no(&chat)),
        (None, delete_data(Value::Null, chats(&of_workspace)), ADMIN, no(&chat)),
        (None, remove_member(workspace, account), ADMIN, no(&format!("memberships WHERE user_id = {account}"))),
        (None, choose(workspace, "chat", "2 years"), ADMIN, any(&format!("lapse.settings WHERE workspace_id = '{workspace}'"))),
        (None, acknowledge(workspace, 1), ADMIN, any(&format!("lapse.acknowledgements WHERE workspace_id = '{workspace}'"))),
        (None, erase(account), SUPER_ADMIN, no(&format!("users WHERE id = {account}"))),
        (None, emergency(chats(&of_workspace)), SUPER_ADMIN, no(&chat)),
        (None, hold(id, of_account.clone()), ["", "", "", "ocs", "ocs"], any(&held)),
        (Some(hold(id, of_account.clone())), release(id), LEGAL, no(&held)),
        (None, keep(), SUPER_ADMIN, any(&ordered)),
        (Some(keep()), withdraw(id), SUPER_ADMIN, no(&ordered)),
        (None, started, SUPER_ADMIN, any(&run)),
    ]
}

#[tokio::test]
async fn each_other_request_is_granted_only_to_those_whom_the_policy_names() {
    let world = World::covis().await;
    let _workers = world.start_all();
    let mut expected = Vec::new();

    for kind in 0..other_requests(Cell { base: 0, role: 0, whose: 'o' }).len() {
        for cell in Cell::all(2000 + kind as i64 * 100) {
            let chat =
                covis_row("chat_messages", cell.base, cell.owner(), "now() - interval '1 day'");
            world.sql(&(cell.tenants() + &chat)).await;
            let (scene, event, rights, effect) = other_requests(cell).swap_remove(kind);
            if let Some(scene) = scene {
                world.deliver(&hours_ago(1, scene)).await;
            }
            expected.push(cell.send(&world, event, rights, effect).await);
        }
    }

    assert_outcomes(&world, &expected).await;
}
