//! Well-formed events, each from an actor who may send it.

use serde::Serialize;
use serde_json::{Value, json};

use super::envelope;

pub fn request(account: impl Serialize) -> Value {
    envelope("account.deletion_requested", own_account(account))
}

pub fn cancel(account: impl Serialize) -> Value {
    envelope("account.deletion_cancelled", own_account(account))
}

fn own_account(id: impl Serialize) -> Value {
    json!({ "account_id": id, "actor": { "id": id, "role": "user" } })
}

pub fn delete_workspace(workspace: impl Serialize) -> Value {
    envelope("workspace.deleted", own_workspace(workspace))
}

pub fn restore_workspace(workspace: impl Serialize) -> Value {
    envelope("workspace.restored", own_workspace(workspace))
}

fn own_workspace(id: impl Serialize) -> Value {
    json!({ "workspace_id": id, "actor": { "id": 4, "role": "company_admin", "workspace_id": id } })
}

pub fn hold(hold_id: &str, scope: Value) -> Value {
    let data = json!({ "hold_id": hold_id, "scope": scope, "reason": "dispute", "actor": legal() });
    envelope("hold.applied", data)
}

pub fn release(hold_id: &str) -> Value {
    envelope("hold.released", json!({ "hold_id": hold_id, "actor": legal() }))
}

pub fn legal() -> Value {
    json!({ "id": "legal-1", "role": "legal" })
}

pub fn timer(job: &str) -> Value {
    envelope("timer.fired", json!({ "job": job }))
}

/// The event with one field set. `path` is like `data.actor.role`.
pub fn with(mut event: Value, path: &str, value: Value) -> Value {
    *path.split('.').fold(&mut event, |field, name| &mut field[name]) = value;
    event
}

/// The sample's chat messages that are past their period.
pub const OLD_MESSAGES: &str = "chat_messages WHERE id % 10 = 1";

/// Gives user 3 this many more chat messages that are past their period, with ids from 1001.
pub fn old_messages(count: u32) -> String {
    format!(
        "INSERT INTO chat_messages (thread_id, body, created_at)
         SELECT 31, 'old', now() - interval '2 years' FROM generate_series(1, {count})"
    )
}

pub fn user(id: impl Serialize) -> Value {
    json!({ "id": id, "role": "user" })
}

/// The sample's admin of this workspace.
pub fn admin(workspace: i64) -> Value {
    json!({ "id": workspace + 3, "role": "company_admin", "workspace_id": workspace })
}

pub fn staff(role: &str) -> Value {
    json!({ "id": "staff-1", "role": role })
}

pub fn rows(dataset: &str, ids: impl Serialize) -> Value {
    json!({ "dataset": dataset, "ids": ids })
}

pub fn delete_data(actor: Value, scope: Value) -> Value {
    envelope("data.deletion_requested", json!({ "scope": scope, "actor": actor }))
}

pub fn erase(account: impl Serialize) -> Value {
    let data =
        json!({ "account_id": account, "reference": "art-17", "actor": staff("super_admin") });
    envelope("erasure.requested", data)
}

pub fn emergency(scope: Value) -> Value {
    let data = json!({ "scope": scope, "reference": "breach", "actor": staff("super_admin") });
    envelope("emergency.deletion_requested", data)
}

fn by_admin(event_type: &str, workspace: i64, data: Value) -> Value {
    envelope(
        event_type,
        with(with(data, "workspace_id", json!(workspace)), "actor", admin(workspace)),
    )
}

pub fn remove_member(workspace: i64, account: impl Serialize) -> Value {
    by_admin("member.removed", workspace, json!({ "account_id": account }))
}

pub fn acknowledge(workspace: i64, version: i32) -> Value {
    by_admin("policy.acknowledged", workspace, json!({ "version": version }))
}

pub fn choose(workspace: i64, setting: &str, period: impl Serialize) -> Value {
    by_admin("retention.changed", workspace, json!({ "setting": setting, "period": period }))
}

pub fn order(id: &str, kind: &str, period: &str, scope: Value) -> Value {
    let data = json!({
        "override_id": id, "kind": kind, "period": period, "scope": scope, "reference": "case-1",
        "actor": staff("super_admin"),
    });
    envelope("retention.overridden", data)
}

pub fn withdraw(id: &str) -> Value {
    envelope(
        "retention.override_withdrawn",
        json!({ "override_id": id, "actor": staff("super_admin") }),
    )
}

/// The event, as if it had happened this many hours ago.
pub fn hours_ago(hours: i64, event: Value) -> Value {
    with(event, "time", json!(chrono::Utc::now() - chrono::TimeDelta::hours(hours)))
}

/// SQL that copies a row of the COVIS sample, with this id and owner and all its clocks at `time`.
pub fn covis_row(table: &str, id: i64, (user, workspace): (i64, i64), time: &str) -> String {
    let (parent, link) = match table {
        "chat_messages" => (Some("chat_threads"), "thread_id"),
        "session_tokens" => (Some("sessions"), "session_id"),
        "ticket_attachments" => (Some("support_tickets"), "ticket_id"),
        _ => (None, "none"),
    };
    let set = |columns: &str, value: &dyn std::fmt::Display| {
        format!(
            "|| (SELECT jsonb_object_agg(name, {value}) FROM unnest('{{{columns}}}'::text[]) name)"
        )
    };
    let changes = [
        set(
            "thread_id,invoice_id,transaction_id,file_id,call_id,agent_id,object_key",
            &"NULL::text",
        ),
        set("created_at,issued_at,ended_at,closed_at,resolved_at,expires_at", &time),
        set(&format!("id,{link},token_hash,key_hash,order_ref,gateway_token"), &id),
        set("user_id,actor_id", &user),
        set("workspace_id", &workspace),
        set("legal_hold", &false),
    ];
    format!(
        "{}INSERT INTO {table} SELECT (jsonb_populate_record(NULL::{table}, to_jsonb(sample) {})).*
         FROM (SELECT * FROM {table} ORDER BY id LIMIT 1) sample;",
        parent.map(|parent| covis_row(parent, id, (user, workspace), time)).unwrap_or_default(),
        changes.concat()
    )
}

pub const ATTACHMENTS: &str =
    "ALTER TABLE chat_messages ADD attachment text; CREATE INDEX ON chat_messages (attachment)";

/// For the chat tables with [`ATTACHMENTS`]. Users may delete their messages, and no flags are kept.
pub fn chat_policy_with_files() -> String {
    let messages = "[datasets.chat_messages]\nfiles = [\"attachment\"]\ndeletable_by = [\"user\"]";
    let policy = super::CHAT_POLICY.replace("[datasets.chat_messages]", messages);
    policy.replace("hold_flag = \"legal_hold\"", "") + "[members]\ndataset = \"memberships\"\n"
}

/// The answer to the data of a `participant.erasure_requested`.
pub fn confirm(request: &Value) -> Value {
    let data =
        json!({ "participant": request["participant"], "request_id": request["request_id"] });
    envelope("participant.confirmed", data)
}
