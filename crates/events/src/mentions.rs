//! Finds what an unreadable event of the holds queue is about, even if a framework has wrapped it or
//! renamed its fields. A partial answer would let held rows be deleted, so in doubt nothing is found.

use serde_json::{Map, Value};

use crate::SubjectKind::{self, Account, Workspace};
use crate::words::{fold, meant};
use crate::{Id, Scope, Worker, json};

/// An id inside one of these fields belongs to the sender or the transport, and is ignored.
const METADATA_FIELDS: [&str; 8] =
    ["actor", "approvedby", "headers", "host", "meta", "metadata", "context", "properties"];
const SCOPE_FIELDS: [&str; 4] = ["account_id", "workspace_id", "dataset", "ids"];
/// The fields of a hold or an order that are not part of its scope.
const NON_SCOPE_FIELDS: [&str; 8] =
    ["holdid", "overrideid", "reason", "notify", "actor", "kind", "period", "reference"];
/// How many levels of JSON inside a JSON string are decoded.
const MAX_ENCODINGS: usize = 3;

type Fields = Map<String, Value>;

/// The scopes and orders that a body names. Both are empty if that is not certain.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Mentions {
    pub scopes: Vec<Scope>,
    /// The orders that a withdrawal names.
    pub orders: Vec<Id>,
}

impl Mentions {
    pub fn of(event_type: &str, body: &[u8]) -> Self {
        Self::read(event_type, body).unwrap_or_default()
    }

    fn read(event_type: &str, body: &[u8]) -> Option<Self> {
        let mut body = json::parse(body).ok()?;
        if let Some(encoded) = body.get_mut("data_base64").filter(|own| !own.is_null()) {
            *encoded = json::parse_base64(encoded).ok()?;
        }
        let body = decoded(body, MAX_ENCODINGS);
        if names_another_type(&body, event_type) {
            return None;
        }
        let ids = |kind: &str| search(&body, &|fields| ids_of(kind, fields));
        let subjects = |kind: SubjectKind| {
            let scope = |id| Scope::Subject { kind, id, dataset: None };
            Some(ids(kind.as_str())?.into_iter().map(scope).collect())
        };
        let mut found = Self::default();
        match event_type {
            "hold.applied" | "retention.overridden" => found.scopes = search(&body, &scopes_in)?,
            "account.deletion_cancelled" => found.scopes = subjects(Account)?,
            "workspace.restored" | "retention.changed" => found.scopes = subjects(Workspace)?,
            "retention.override_withdrawn" => found.orders = ids("override")?,
            _ => return None,
        }
        Some(found)
    }
}

fn decoded(value: Value, encodings: usize) -> Value {
    match value {
        Value::String(text) if encodings > 0 && text.starts_with(['{', '[']) => {
            json::parse(text.as_bytes())
                .map_or(Value::String(text), |inner| decoded(inner, encodings - 1))
        }
        Value::Array(items) => items.into_iter().map(|item| decoded(item, encodings)).collect(),
        Value::Object(fields) => {
            fields.into_iter().map(|(name, value)| (name, decoded(value, encodings))).collect()
        }
        other => other,
    }
}

fn names_another_type(value: &Value, routed: &str) -> bool {
    value.as_object().into_iter().flatten().any(|(name, value)| match value.as_str() {
        Some(text) => {
            let is_type_field = ["type", "pattern"].contains(&&*fold(name));
            is_type_field && text != routed && Worker::for_type(text).is_some()
        }
        None => names_another_type(value, routed),
    })
}

/// Collects what `find` returns at every depth. `None` if `find` fails anywhere, or if it finds
/// something in only some entries of a list.
fn search<T>(value: &Value, find: &dyn Fn(&Fields) -> Option<Vec<T>>) -> Option<Vec<T>> {
    match value {
        Value::Object(fields) => {
            let mut found = find(fields)?;
            let own = fields.iter().filter(|(name, _)| !METADATA_FIELDS.contains(&&*fold(name)));
            for (_, inner) in own {
                found.extend(search(inner, find)?);
            }
            Some(found)
        }
        Value::Array(items) => {
            let is_blank = |item: &&Value| {
                item.as_object().is_some_and(|fields| fields.values().all(Value::is_null))
            };
            let entries =
                items.iter().filter(|item| !is_blank(item) && **item != Value::Array(Vec::new()));
            let each: Vec<_> = entries.map(|item| search(item, find)).collect::<Option<_>>()?;
            let is_all_or_none = each.iter().all(Vec::is_empty) || !each.iter().any(Vec::is_empty);
            is_all_or_none.then(|| each.into_iter().flatten().collect())
        }
        _ => Some(Vec::new()),
    }
}

/// The ids in fields like `accountId`, `account_ids` and `account.id`.
fn ids_of(kind: &str, fields: &Fields) -> Option<Vec<Id>> {
    let mut values = Vec::new();
    for (name, value) in fields.iter().filter(|(_, value)| !value.is_null()) {
        match (fold(name).strip_prefix(kind), value) {
            (Some("id" | "ids"), Value::Array(items)) => values.extend(items),
            (Some("id" | "ids"), _) => values.push(value),
            (Some(""), Value::Object(inner)) => {
                values
                    .extend(inner.iter().filter(|(name, _)| fold(name) == "id").map(|(_, id)| id));
            }
            _ => {}
        }
    }
    values.into_iter().map(|value| json::read("id", value).ok()).collect()
}

/// Reads a `scope` object, or a scope whose fields are mixed with those of the hold or the order.
fn scopes_in(fields: &Fields) -> Option<Vec<Scope>> {
    let has = |wanted: &str| fields.keys().any(|name| fold(name) == wanted);
    if (has("holdid") || has("overrideid")) && !has("scope") {
        let own = fields.iter().filter(|(name, _)| !NON_SCOPE_FIELDS.contains(&&*fold(name)));
        return scope(own).map(|scope| vec![scope]);
    }
    // An OAuth token has a `scope` too, but that one is a string.
    let scopes = fields.iter().filter(|(name, _)| fold(name) == "scope");
    scopes.filter_map(|(_, value)| value.as_object()).map(|fields| scope(fields.iter())).collect()
}

fn scope<'v>(fields: impl Iterator<Item = (&'v String, &'v Value)>) -> Option<Scope> {
    let mut respelt = Fields::new();
    for (name, value) in fields.filter(|(_, value)| !value.is_null()) {
        let name = meant(name, SCOPE_FIELDS.into_iter())?;
        if respelt.insert(name.to_owned(), value.clone()).is_some() {
            return None;
        }
    }
    json::read("scope", &respelt.into()).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    const CANCEL: &str = "account.deletion_cancelled";

    fn mentioned(event_type: &str, body: &str) -> String {
        let Mentions { scopes, orders } = Mentions::of(event_type, body.as_bytes());
        Vec::from_iter(scopes.iter().flat_map(Scope::ids).chain(&orders).map(Id::as_str)).join(" ")
    }

    #[test]
    fn a_subject_is_found_in_any_wrapper() {
        for (event_type, body, ids) in [
            (
                CANCEL,
                r#"{"pattern": "account.deletion_cancelled", "data": {"account_id": 1}}"#,
                "1",
            ),
            (
                CANCEL,
                r#"{"message": {"accountId": "1", "actor": {"accountId": 9}}, "headers": {"AccountId": 8}}"#,
                "1",
            ),
            (CANCEL, r#"{"Type": "Notification", "Message": "{\"AccountID\": 1}"}"#, "1"),
            (CANCEL, r#"[[], {"account_id": 1}, {"callbacks": null}]"#, "1"),
            (CANCEL, r#"{"payload": {"account": {"id": 1}}}"#, "1"),
            (CANCEL, r#"[{"account_id": 1}, {"accountIds": [2, 3]}]"#, "1 2 3"),
            ("retention.changed", r#"{"data": {"data": {"workspaceId": 4, "accountId": 1}}}"#, "4"),
            (
                "hold.applied",
                r#"{"message": {"holdId": "h", "Scope": {"accountId": 1, "workspaceId": null}}}"#,
                "1",
            ),
            (
                "hold.applied",
                r#"{"hold_id": "h", "dataset": "notes", "ids": [5, 6], "reason": "r"}"#,
                "5 6",
            ),
            ("retention.override_withdrawn", r#"{"message": {"overrideId": "o"}}"#, "o"),
        ] {
            assert_eq!(mentioned(event_type, body), ids, "{body}");
        }
    }

    #[test]
    fn a_body_that_could_mean_more_mentions_nothing() {
        for (event_type, body) in [
            (CANCEL, r#"{"who": 1}"#),
            (CANCEL, r#"{"account_id": 1"#),
            (CANCEL, r#"{"headers": {"accountId": 7}, "message": {"userId": 1}}"#),
            (CANCEL, r#"[{"account_id": 1}, {"who": 2}]"#),
            (CANCEL, r#"{"account_id": 1, "data": {"accountId": 2.5}}"#),
            (CANCEL, r#"{"pattern": "hold.applied", "data": {"account_id": 1}}"#),
            ("hold.applied", r#"{"scope": {"account_id": 1, "also": 2}}"#),
            ("hold.applied", r#"{"scope": {"account_id": 1, "accountId": 2}}"#),
            ("hold.applied", r#"{"hold_id": "h", "account_id": 1, "custodians": [2]}"#),
            ("hold.applied", r#"{"account_id": 1}"#),
        ] {
            assert_eq!(mentioned(event_type, body), "", "{body}");
        }
    }
}
