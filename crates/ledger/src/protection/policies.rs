//! The versions of the policy. Workers read it from here, so replicas never disagree.

use chrono::{DateTime, Utc};
use lapse_events::outgoing::PolicyChanged;
use serde::Serialize;
use serde_json::{Value, json};

use super::fence;
use crate::database::{Result, Tx};
use crate::evidence::{self, Fact};
use crate::messages::outbox;

/// The version in force, with its text.
pub async fn current(tx: &mut Tx) -> Result<Option<(i32, String)>> {
    let sql = "SELECT version, source FROM lapse.policies ORDER BY version DESC LIMIT 1";
    Ok(tx.rows(sql, ()).await?.pop())
}

pub async fn version(tx: &mut Tx) -> Result<Option<i32>> {
    tx.value("SELECT max(version) FROM lapse.policies", ()).await
}

/// Changes whenever `lapse setup` stores a policy, binds the same one to a changed schema, or ends a wait.
pub async fn stamp(tx: &mut Tx) -> Result<Option<String>> {
    let sql = "SELECT concat(version, ' ', bound.xmin, ' ', (SELECT count(waits_until) FROM lapse.policies)) FROM lapse.policies LEFT JOIN lapse.bindings bound USING (version)
               ORDER BY version DESC LIMIT 1";
    Ok(tx.values(sql, ()).await?.pop())
}

pub async fn store(
    tx: &mut Tx,
    source: &str,
    material: bool,
    summary: Option<&str>,
) -> Result<i32> {
    fence::exclusive(tx).await?;
    let sql = "INSERT INTO lapse.policies (version, source, material, summary)
         SELECT coalesce(max(version), 0) + 1, $1, $2, $3 FROM lapse.policies RETURNING version";
    let version = tx.value(sql, (source, material, summary)).await?;
    evidence::record(tx, Fact::Policy, &[format!("{version}")]).await?;
    outbox::publish(tx, PolicyChanged { version, material });
    Ok(version)
}

/// Lets the version before the one in force keep its rows until then.
pub async fn wait_until(tx: &mut Tx, until: DateTime<Utc>) -> Result<()> {
    let sql = "UPDATE lapse.policies SET waits_until = $1 WHERE version = (SELECT max(version) FROM lapse.policies)";
    tx.run(sql, (until,)).await
}

/// The caller holds the fence exclusively. False if no version was waiting.
pub async fn end_waits(tx: &mut Tx) -> Result<bool> {
    let sql = "UPDATE lapse.policies SET waits_until = NULL WHERE waits_until > lapse.now() RETURNING version";
    let versions: Vec<i32> = tx.values(sql, ()).await?;
    if !versions.is_empty() {
        evidence::note(tx, "wait_skipped", "", &json!({ "versions": versions })).await?;
    }
    Ok(!versions.is_empty())
}

/// The text of each replaced version that still keeps its rows, with the end of that.
pub async fn replaced_lately(tx: &mut Tx) -> Result<Vec<(String, DateTime<Utc>)>> {
    let sql = "SELECT old.source, new.waits_until FROM lapse.policies new JOIN lapse.policies old ON old.version = new.version - 1
         WHERE new.waits_until > lapse.now()";
    tx.rows(sql, ()).await
}

#[derive(Debug, Serialize, sqlx::FromRow)]
pub struct Version {
    pub version: i32,
    pub created_at: DateTime<Utc>,
    pub material: bool,
    pub summary: Option<String>,
}

/// Oldest first.
pub async fn history(tx: &mut Tx) -> Result<Vec<Version>> {
    let sql = "SELECT version, created_at, material, summary FROM lapse.policies ORDER BY version";
    tx.rows(sql, ()).await
}

pub async fn source(tx: &mut Tx, version: i32) -> Result<Option<String>> {
    let sql = "SELECT source FROM lapse.policies WHERE version = $1";
    Ok(tx.values(sql, (version,)).await?.pop())
}

/// Whether some version has this text.
pub async fn has_had(tx: &mut Tx, source: &str) -> Result<bool> {
    tx.value("SELECT EXISTS (SELECT FROM lapse.policies WHERE source = $1)", (source,)).await
}

/// What `lapse setup` read from the catalog for this version.
pub async fn binding(tx: &mut Tx, version: i32) -> Result<Option<Value>> {
    let sql = "SELECT inferred FROM lapse.bindings WHERE version = $1";
    Ok(tx.values(sql, (version,)).await?.pop())
}

/// For the version in force. The caller holds the fence exclusively.
pub async fn bind(tx: &mut Tx, inferred: &Value) -> Result<()> {
    let sql = "INSERT INTO lapse.bindings AS known SELECT max(version), $1 FROM lapse.policies
         ON CONFLICT (version) DO UPDATE SET inferred = $1 WHERE known.inferred <> $1 RETURNING version::text";
    let changed: Vec<String> = tx.values(sql, (inferred,)).await?;
    evidence::record(tx, Fact::Binding, &changed).await
}

/// Replaces the open warnings that only a sample shows. Each has its name in `[accept]`, and its message.
pub async fn note_sampled_warnings(tx: &mut Tx, all: Vec<(Value, String)>) -> Result<()> {
    let sql = "WITH old AS (DELETE FROM lapse.sampled_warnings)
               INSERT INTO lapse.sampled_warnings SELECT * FROM unnest($1::jsonb[], $2::text[])";
    let (topics, messages): (Vec<_>, Vec<_>) = all.into_iter().unzip();
    tx.run(sql, (topics, messages)).await
}

pub async fn sampled_warnings(tx: &mut Tx) -> Result<Vec<(Value, String)>> {
    tx.rows("SELECT topic, message FROM lapse.sampled_warnings ORDER BY 2", ()).await
}
