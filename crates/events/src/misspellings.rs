//! Unknown fields are normally ignored. On an event that deletes, one may be a misspelt or misplaced
//! field that would have narrowed the deletion, so such an event is refused as unreadable.

use serde_json::{Map, Value};

use crate::words::fold;
use crate::{Unreadable, json};

/// A field that can make a deletion smaller.
struct Narrowing {
    name: &'static str,
    /// Other names for the field, in lower case and without separators.
    aliases: &'static [&'static str],
}

const COLUMNS: Narrowing = Narrowing {
    name: "columns",
    aliases: &["col", "cols", "columnname", "columnnames", "field", "fields"],
};
const DATASET: Narrowing =
    Narrowing { name: "dataset", aliases: &["datasetname", "table", "tables", "tablename"] };
const IDS: Narrowing = Narrowing { name: "ids", aliases: &["rowid", "rowids"] };
const SCOPE: Narrowing = Narrowing { name: "scope", aliases: &[] };
const ACCOUNT: Narrowing = Narrowing { name: "account_id", aliases: &[] };
const WORKSPACE: Narrowing = Narrowing { name: "workspace_id", aliases: &[] };
const NAMESPACE: Narrowing = Narrowing { name: "namespace", aliases: &[] };

/// These are within two edits of `dataset`, but are words in their own right.
const OTHER_WORDS: [&str; 2] = ["database", "dataref"];

/// Each field that someone might expect to narrow the type, with the object that it belongs in.
fn narrowings(event_type: &str) -> Vec<(Narrowing, Option<&'static str>)> {
    let in_scope = |field| (field, Some("data.scope"));
    let of_scope = || [DATASET, IDS, ACCOUNT, WORKSPACE].map(in_scope).into_iter();
    let nowhere = |field| (field, None);
    match event_type {
        "data.deletion_requested" => of_scope().chain([(COLUMNS, Some("data"))]).collect(),
        "emergency.deletion_requested" | "retention.overridden" => {
            of_scope().chain([nowhere(COLUMNS)]).collect()
        }
        "account.deletion_requested"
        | "erasure.requested"
        | "workspace.deleted"
        | "member.removed" => [COLUMNS, DATASET, IDS, SCOPE].map(nowhere).into(),
        "retention.changed" => [DATASET, SCOPE].map(nowhere).into(),
        "timer.fired" => vec![(NAMESPACE, Some("data")), nowhere(DATASET), nowhere(SCOPE)],
        _ => Vec::new(),
    }
}

/// `beside` has the fields next to `data` in a structured event.
pub(crate) fn refuse(
    event_type: &str,
    data: &Value,
    beside: &Map<String, Value>,
) -> Result<(), Unreadable> {
    // An order to keep rows deletes nothing, and refusing it would protect less.
    let destroys = data["kind"].as_str().is_some_and(|kind| fold(kind) == "deleteafter");
    if event_type == "retention.overridden" && !destroys {
        return Ok(());
    }
    let scope = &data["scope"];
    let levels = [
        ("", Some(beside)),
        ("data", data.as_object()),
        ("data.scope", scope.as_object()),
        ("data.actor", data["actor"].as_object()),
    ];
    for (field, home) in narrowings(event_type) {
        for (level, fields) in levels {
            let is_mistake = |(name, value): &(&String, &Value)| {
                let is_in_place = home == Some(level) && *name == field.name;
                let is_as_in_scope = || json::as_text(&scope[field.name]) == json::as_text(value);
                let repeats_scope = level != "data.scope" && is_as_in_scope();
                field.is_meant(name, value, level, scope)
                    && !(value.is_null() || is_in_place || repeats_scope)
            };
            if let Some((name, _)) = fields.into_iter().flatten().find(is_mistake) {
                let path = json::excerpt(format!("{level}.{name}").trim_start_matches('.'));
                return Err(explain(event_type, &path, field.name, home));
            }
        }
    }
    Ok(())
}

fn explain(event_type: &str, path: &str, field: &str, home: Option<&str>) -> Unreadable {
    let advice = match home {
        Some(home) => format!("and more would go: did you mean `{home}.{field}`?"),
        None => format!(
            "since `{event_type}` takes no `{field}`: remove it, or send data.deletion_requested"
        ),
    };
    Unreadable::new(format!("{path} would be ignored, {advice}"))
}

impl Narrowing {
    /// Whether the publisher probably meant this field by `name`. Some of the names have other uses.
    fn is_meant(&self, name: &str, value: &Value, level: &str, scope: &Value) -> bool {
        let is_in_data = matches!(level, "data" | "data.scope");
        let lists_rows = !scope["ids"].is_null();
        match self.name {
            "ids" if name == "id" => level == "data" && !scope["dataset"].is_null() && !lists_rows,
            // An envelope or an actor often has a tenant, and listed rows need none.
            "account_id" | "workspace_id" if !is_in_data || lists_rows => false,
            "account_id" | "workspace_id" if !scope[self.name].is_null() => false,
            // Middleware has namespaces, and tokens have scopes.
            "namespace" | "scope" if !is_in_data => false,
            "scope" if !value.is_object() => false,
            _ => self.resembles(name, is_in_data),
        }
    }

    /// Whether `name` is within two edits of this field's name, ignoring case and separators.
    fn resembles(&self, name: &str, takes_aliases: bool) -> bool {
        let own = fold(self.name);
        let other = fold(name);
        let edits = || strsim::damerau_levenshtein(&own, &other);
        let is_near = match own.len() {
            // One edit from so short a word is another word, such as `id` or `score`.
            ..=5 => other == own || other == format!("{own}s"),
            length if length.abs_diff(other.len()) > 2 => false,
            _ if own.chars().next() == other.chars().next() => {
                edits() <= 2 && !OTHER_WORDS.contains(&&*other)
            }
            _ => edits() <= 1,
        };
        is_near || (takes_aliases && self.aliases.contains(&&*other))
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    const REQUEST: &str = "data.deletion_requested";

    fn reason(event_type: &str, path: &str, value: Value) -> Option<String> {
        let scope = (event_type == REQUEST).then(|| json!({ "account_id": 1 }));
        let mut event = json!({ "data": { "scope": scope, "actor": {}, "kind": "delete_after" } });
        *path.split('.').fold(&mut event, |field, name| &mut field[name]) = value;
        let data = event.as_object_mut().unwrap().remove("data").unwrap();
        refuse(event_type, &data, event.as_object().unwrap()).err().map(|cause| cause.to_string())
    }

    #[test]
    fn a_near_miss_or_a_field_at_the_wrong_level_is_told_the_right_spelling() {
        for (event_type, paths, right) in [
            (
                REQUEST,
                "data.column data.Columns data.colums data.coloumn data.collumns data.column_names",
                "data.columns",
            ),
            (
                REQUEST,
                "data.fields columns column data.actor.columns data.scope.columns",
                "data.columns",
            ),
            (
                REQUEST,
                "data.dataset data.dataSet data.data_set data.datasets data.table dataset",
                "data.scope.dataset",
            ),
            (REQUEST, "data.ids data.IDs data.row_ids ids", "data.scope.ids"),
            (
                REQUEST,
                "data.workspace_id data.workspaceId data.workspace",
                "data.scope.workspace_id",
            ),
            ("emergency.deletion_requested", "data.datset", "data.scope.dataset"),
            ("emergency.deletion_requested", "data.columns", "takes no `columns`"),
            ("retention.overridden", "data.ids", "data.scope.ids"),
            ("erasure.requested", "data.dataset data.datasets", "takes no `dataset`"),
            ("workspace.deleted", "data.scope", "takes no `scope`"),
            ("timer.fired", "data.name_space data.namspace", "data.namespace"),
        ] {
            for path in paths.split(' ') {
                let said = reason(event_type, path, json!({ "secret": 1 })).expect(path);
                assert!(said.starts_with(&format!("`{path}`")) && said.contains(right), "{said}");
                assert!(!said.contains("secret"));
                assert_eq!(reason(event_type, path, Value::Null), None);
            }
        }
    }

    #[test]
    fn any_other_field_is_ignored() {
        let unrelated = "data.correlation_id data.id data.comment data.columns data.date data.database data.volumes \
                         data.score data.user_id data.account data.account_name data.account_type data.account_id data.idp \
                         dataschema datacontenttype dataref workspaceid namespace scope fields data.actor.workspace_id";
        for path in unrelated.split(' ') {
            assert_eq!(reason(REQUEST, path, json!("1")), None, "{path}");
        }
        assert_eq!(reason("erasure.requested", "data.scope", json!("gdpr")), None);
        assert_eq!(reason(REQUEST, "data.scope.dataset", json!("notes")), None);
        assert_eq!(reason("hold.applied", "data.dataset", json!("notes")), None);
    }
}
