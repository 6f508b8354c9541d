//! The database refuses a state that can't be, whoever writes it.

use sqlx::AssertSqlSafe;

use crate::support::*;

const SUBJECTS: &str = "
    INSERT INTO lapse.subjects (kind, id) VALUES ('account', 'active');
    INSERT INTO lapse.subjects (kind, id, state, erase_after)
    SELECT 'account', state, state, now() FROM unnest('{scheduled,erasing}'::text[]) state;
    INSERT INTO lapse.subjects (kind, id, state, erase_after, erased_at, policy_version)
    VALUES ('account', 'erased', 'erased', now(), now(), 1)";

/// The constraint that refuses the statement, if one does. Nothing is changed.
async fn refusal(world: &World, sql: String) -> Option<String> {
    let mut tx = world.database.begin().await.unwrap();
    match sqlx::query(AssertSqlSafe(sql)).execute(&mut *tx).await {
        Ok(done) => {
            assert!(done.rows_affected() > 0);
            None
        }
        Err(error) => Some(error.as_database_error().unwrap().constraint().unwrap().to_owned()),
    }
}

#[tokio::test]
async fn a_subject_has_only_what_its_state_allows() {
    let world = World::chat().await;
    world.sql(SUBJECTS).await;
    let set = |change, id| {
        format!("UPDATE lapse.subjects SET {change} WHERE (kind, id) = ('account', '{id}')")
    };

    for (change, refused_in, allowed_in, constraint) in [
        ("state = 'erased'", "erasing", "erased", "an_erasure_has_a_time"),
        ("erased_at = NULL, policy_version = NULL", "erased", "erasing", "an_erasure_has_a_time"),
        ("policy_version = 1", "erasing", "erased", "an_erasure_has_a_time"),
        ("brake = 'waiting'", "active", "scheduled", "only_a_scheduled_subject"),
        ("passed_over = true", "erasing", "scheduled", "only_a_scheduled_subject"),
        ("disabled = '[{}]'", "erased", "erasing", "keeps_disabled_values"),
        ("gone_at = now()", "active", "scheduled", "an_active_subject"),
        ("is_overdue = true", "active", "scheduled", "an_active_subject"),
        ("handed_over = true", "scheduled", "erasing", "only_a_begun_erasure"),
        ("files_removed = 1", "active", "erased", "only_a_begun_erasure"),
        ("taken_with = '1'", "active", "erasing", "only_a_begun_erasure"),
        ("lineage = '{a}'", "erased", "erasing", "has_a_lineage"),
        ("has_shell = true", "erasing", "erased", "a_shell_is"),
    ] {
        assert_mentions(refusal(&world, set(change, refused_in)).await.expect(change), constraint);
        assert_eq!(refusal(&world, set(change, allowed_in)).await, None, "{change}");
    }
    for (refused, allowed, id, constraint) in [
        ("state = 'deferred'", "state = 'deferred', was_deferred = true", "erasing", "a_deferral"),
        ("heir = 'seen'", "heir = 'seen', gone_at = now()", "erasing", "an_heir"),
        ("has_shell = true, gone_at = now()", "gone_at = now()", "erased", "a_shell_is"),
        (
            "kind = 'workspace', id = '9', taken_with = '1'",
            "taken_with = '1'",
            "erasing",
            "only_an_account",
        ),
    ] {
        assert_mentions(refusal(&world, set(refused, id)).await.expect(refused), constraint);
        assert_eq!(refusal(&world, set(allowed, id)).await, None, "{allowed}");
    }
}

#[tokio::test]
async fn a_run_waits_only_for_a_known_cause_and_only_while_it_is_open() {
    let world = World::chat().await;
    let run = |state, cause| {
        format!(
            "INSERT INTO lapse.runs (id, work, worker, state, waits_for) VALUES (gen_random_uuid(), '{{}}', 'timers', '{state}', {cause})"
        )
    };

    for (state, cause) in [
        ("waiting", "'luck'"),
        ("completed", "'lock'"),
        ("failed", "'lock'"),
        ("queued", "NULL"),
        ("waiting", "'earlier_run'"),
    ] {
        assert!(refusal(&world, run(state, cause)).await.is_some(), "{state} {cause}");
    }
    for (state, cause) in [
        ("waiting", "'lock'"),
        ("running", "'lock'"),
        ("queued", "'earlier_run'"),
        ("failed", "NULL"),
    ] {
        assert_eq!(refusal(&world, run(state, cause)).await, None, "{state} {cause}");
    }
}

#[tokio::test]
async fn status_goes_by_the_code_of_a_wait_and_not_by_its_words() {
    let world = World::chat().await;
    world.sql("INSERT INTO lapse.runs (id, work, worker, waits_for, detail) VALUES (gen_random_uuid(), '{\"work\": \"flag\"}', 'timers', 'lock', 'other words')").await;

    let status: Value = serde_json::from_str(&world.lapse(&["status", "--json"]).output()).unwrap();

    assert_eq!(status["ledger"]["waiting"], json!([["a lock that the application holds", 1]]));
    assert_mentions(&status["problems"], "1 run(s) wait for a lock");
}
