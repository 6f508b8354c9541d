//! Each flow's worker is killed at each of its commits in turn, and another
//! takes over. A proxy finds those moments, so the programs need no fault hooks.

use crate::support::*;

/// Account and workspace `#`, with a session, an old message with a file, a recent one, and an invoice.
const ROWS: &str = "
    INSERT INTO workspaces VALUES (#, 'w');
    INSERT INTO users VALUES (#, '#', 'u');
    INSERT INTO memberships VALUES (#, #, 'user');
    INSERT INTO sessions VALUES (#, #, #, '#', '2999-01-01');
    INSERT INTO chat_threads VALUES (#, #, #, 't');
    INSERT INTO chat_messages VALUES (#0, #, 'user', 'old', false, '2001-01-01', '#');
    INSERT INTO chat_messages VALUES (#1, #, 'user', 'new');
    INSERT INTO invoices VALUES (#, #, #, 'u', 1)";

const STATE: &str = "concat_ws(',',
    (SELECT full_name || CASE WHEN login_disabled THEN ' off' ELSE '' END FROM users WHERE id = #),
    (SELECT 'member' FROM memberships WHERE user_id = #),
    (SELECT 'session' FROM sessions WHERE user_id = #),
    (SELECT string_agg(body, ',' ORDER BY id) FROM chat_messages WHERE thread_id = #),
    (SELECT 'invoice' FROM invoices WHERE id = #))";

/// `flow` gives, for an id, each event with the type of the event that must answer it exactly once.
async fn kill_at_each_step(flow: impl Fn(i64) -> Vec<(Value, &'static str)>, expected: &str) {
    let policy = chat_policy_with_files() + OPEN_BRAKE;
    let mut world =
        World::new(&format!("{CHAT_TABLES} {ATTACHMENTS}; DELETE FROM {OLD_MESSAGES}"), &policy)
            .await;
    let proxy = world.proxy_to_database();
    let mut workers = world.start_all();
    for edge in 0.. {
        let id = 100 + i64::from(edge);
        world.sql(&ROWS.replace('#', &id.to_string())).await;
        world.put_files([id.to_string().as_str()]);
        proxy.stall_at_edge(edge);
        let mut was_killed = false;
        let play = async {
            for (event, answer) in flow(id) {
                world.deliver(&event).await;
                world.settle().await;
                assert_eq!(world.claim_all(answer).await, 1, "{answer}, at edge {edge}");
            }
        };
        let kill = async {
            eventually("the edge", async || proxy.is_stalled().then_some(())).await;
            workers.signal("KILL");
            proxy.cut();
            proxy.mend();
            (workers, was_killed) = (world.start_all(), true);
            std::future::pending().await
        };
        tokio::select! { () = play => {}, () = kill => {} }
        proxy.mend();

        let state = world.list(&STATE.replace('#', &id.to_string())).await;
        assert_eq!(state, expected, "at edge {edge}");
        assert_eq!(world.objects().join(id.to_string()).exists(), expected.contains("old"));
        if !was_killed {
            assert!(edge >= 4, "the proxy saw too few commits");
            println!("{edge} edges");
            break;
        }
    }
    let counted = "coalesce(sum(deleted), 0) FROM lapse.run_counts WHERE dataset = 'chat_messages'";
    let gone = 2 * world.count("invoices WHERE id >= 100").await
        - world.count("chat_messages WHERE id >= 1000").await;
    assert_eq!(world.list(counted).await, gone.to_string());
    assert_eq!(world.ids("chat_messages WHERE id < 1000").await, "112 212 312 412 422 522");
    world.lapse(&["verify"]).succeeds();
}

#[tokio::test]
async fn a_request_and_its_cancellation() {
    let flow =
        |id| vec![(request(id), "account.deletion_scheduled"), (cancel(id), "account.reinstated")];
    kill_at_each_step(flow, "u,member,old,new,invoice").await;
}

#[tokio::test]
async fn an_erasure_that_a_hold_defers_and_its_release_finishes() {
    let flow = |id: i64| {
        vec![
            (hold(&id.to_string(), rows("chat_messages", [id * 10])), "hold.confirmed"),
            (erase(id), "erasure.deferred"),
            (release(&id.to_string()), "account.erased"),
        ]
    };
    kill_at_each_step(flow, "Deleted user off,invoice").await;
}

#[tokio::test]
async fn a_workspaces_erasure() {
    let flow = |id| vec![(emergency(json!({ "workspace_id": id })), "workspace.erased")];
    kill_at_each_step(flow, "u,invoice").await;
}

#[tokio::test]
async fn a_setting_an_order_and_a_purge() {
    let flow = |id: i64| {
        let scope = rows("chat_messages", [id * 10]);
        vec![
            (
                with(choose(id, "chat", "2 years"), "data.actor.id", json!(id)),
                "retention.confirmed",
            ),
            (order(&id.to_string(), "keep_at_least", "1 year", scope), "retention.confirmed"),
            (timer("purge-chat-history"), "job.completed"),
        ]
    };
    kill_at_each_step(flow, "u,member,session,new,invoice").await;
}

#[tokio::test]
async fn a_request_for_data_and_a_members_removal() {
    let flow = |id: i64| {
        vec![
            (delete_data(user(id), rows("chat_messages", [id * 10])), "data.deleted"),
            (remove_member(id, id), "data.deleted"),
        ]
    };
    kill_at_each_step(flow, "u,new,invoice").await;
}
