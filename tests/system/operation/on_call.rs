//! `lapse status`, `pause` and `resume`, and help at the keyboard.

use crate::support::*;

fn problems(world: &World) -> String {
    let status: Value = serde_json::from_str(&world.lapse(&["status", "--json"]).output()).unwrap();
    status["problems"].to_string()
}

async fn says(world: &World, part: &str) {
    eventually(part, async || problems(world).contains(part).then_some(())).await;
}

#[tokio::test]
async fn status_names_each_thing_that_needs_a_person_with_the_command_that_clears_it() {
    let mut world = World::chat().await;
    world.lapse(&["status"]).fails(1, "need a person");
    says(&world, "start lapse-holds").await;
    let _workers = world.start_all();
    says(&world, "[]").await;
    assert_mentions(world.lapse(&["status"]).succeeds(), "purge-chat-history");

    world.deliver(&request(1)).await;
    world.publish(&hold("case", json!("unreadable"))).await;
    says(&world, "lapse dlq list --queue holds").await;
    says(&world, "blocks all deletion").await;
    world.move_clock("1 year").await;
    says(&world, "start lapse-scheduler, or lapse job run ").await;
    says(&world, "1 erasure(s) or request(s) are overdue").await;
    world
        .lapse(&[
            "request",
            "list",
            "--state",
            "overdue",
            "--state",
            "scheduled",
            "--state",
            "open",
            "--state",
            "failed",
        ])
        .succeeds();

    let broker = Proxy::to(world.servers.amqp_port);
    broker.cut();
    world.set("AMQP_URL", world.servers.amqp_url("amqp", broker.port));
    let partial = problems(&world);
    assert_mentions(&partial, "check AMQP_URL");
    assert_mentions(&partial, "blocks all deletion");
}

#[tokio::test]
async fn a_pause_stops_a_purge_after_its_batch_while_holds_and_revocation_carry_on() {
    let mut world = World::chat().await;
    world.set("LAPSE_BATCH_ROWS", 10);
    world.sql(&old_messages(50)).await;
    let gate = world.close_gate("BEFORE DELETE ON chat_messages FOR EACH ROW").await;
    world.accept_warnings().await;
    let _workers = world.start_all();
    world.publish(&timer("purge-chat-history")).await;
    gate.reached().await;
    let mut pause = world.spawn("lapse", &["pause", "--reason", "a drill"]);
    world.until(WAITS_AT_THE_FENCE).await;
    gate.open().await;
    assert_eq!(pause.exit_code().await, Some(0));
    let paused_at = world.count("chat_messages").await;
    assert!(paused_at >= 62 - 10, "one batch at most");
    let held = world.count("chat_messages WHERE thread_id = 31").await;

    world.deliver(&erase(2)).await;
    world.deliver(&hold("case", json!({ "account_id": 3 }))).await;
    world.until("count(*) = 2 FROM lapse.runs WHERE detail LIKE '%lapse resume%'").await;
    assert_eq!(world.count("chat_messages").await, paused_at);
    assert_eq!(world.ids("sessions").await, "11 31 41 42 52");
    says(&world, "a drill").await;

    world.lapse(&["resume"]).succeeds();
    world.expect("account.erased", json!({ "account_id": "2" })).await;
    world.expect("job.completed", json!({})).await;
    assert_eq!(world.count("chat_messages WHERE thread_id = 31").await, held);
    assert_eq!(world.ids("chat_messages WHERE thread_id <> 31").await, "112 412 422 522");
}

#[tokio::test]
async fn progress_is_drawn_only_on_a_terminal_and_the_shell_can_complete() {
    let world = World::chat().await;
    world.publish_all((0..5).map(|_| request(1)), Some("accounts.dlq")).await;
    assert_eq!(world.lapse(&["dlq", "list"]).errors(), "");
    let on_a_terminal =
        "import os, pty, sys; os.environ['TERM'] = 'xterm'; pty.spawn(sys.argv[1:])";
    let lapse = program_path("lapse");
    let call = [
        "-c",
        on_a_terminal,
        lapse.to_str().unwrap(),
        "dlq",
        "replay",
        "--all",
        "--yes",
        "--rate",
        "5",
    ];
    assert_mentions(world.run(&world.servers.python, &call).succeeds(), "/5");
    assert_mentions(world.lapse(&["completions", "bash"]).succeeds(), "--older-than");
    assert_mentions(world.lapse(&["dlq", "--help"]).succeeds(), "Examples:");
}

#[tokio::test]
async fn a_reason_that_looks_like_an_escape_is_kept_as_written() {
    let (world, reason) = (World::chat().await, r"\u0000 \\u0000");

    world.lapse(&["pause", "--reason", reason]).succeeds();

    let kept = "body::jsonb #>> '{data,reason}' FROM lapse.evidence WHERE body LIKE '%paused%'";
    assert_eq!(world.list(kept).await, reason);
}
