//! What has to outlive a restore of the database: holds, orders, choices, erasures and requests.

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use sqlx::types::Json;

use crate::database::{Result, Tx};
use crate::erasure::requests::Reach;
use crate::evidence::{self, Fact};
use crate::protection::holds::{self, Application, Targets};
use crate::protection::overrides::{self, Terms};
use crate::subjects::{State, SubjectId, history};
use crate::work::runs::{self, Work};

/// One line of an export. Exports that users have stored must stay readable.
#[derive(Debug, Serialize, Deserialize)]
#[serde(tag = "record", rename_all = "snake_case")]
pub enum Record {
    Start {
        format: u32,
        exported_at: DateTime<Utc>,
    },
    Hold(Hold),
    Blocker(Blocker),
    Override(Order),
    Setting(Setting),
    Subject(Subject),
    Request(Request),
    /// Shows that the file is whole.
    End {
        records: usize,
    },
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Hold {
    pub hold_id: String,
    pub scope: Option<Targets>,
    reason: Option<String>,
    notify: bool,
    applied_at: Option<DateTime<Utc>>,
    released_at: Option<DateTime<Utc>>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Blocker {
    id: uuid::Uuid,
    pub scope: Option<Targets>,
    row: Value,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Order {
    pub override_id: String,
    pub terms: Option<Terms>,
    reference: Option<String>,
    ordered_at: Option<DateTime<Utc>>,
    withdrawn_at: Option<DateTime<Utc>>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Setting {
    workspace_id: String,
    row: Value,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Subject {
    #[serde(flatten)]
    pub subject: SubjectId,
    pub state: State,
    /// When it was last erased, even if its id has a new owner since.
    pub erased_at: Option<DateTime<Utc>>,
    /// A row created after this is somebody else's.
    pub known_until: DateTime<Utc>,
    events: Value,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Request {
    id: uuid::Uuid,
    pub reach: Reach,
    row: Value,
}

/// In the order in which they are applied. Each selects records as JSON.
const QUERIES: [&str; 6] = [
    "SELECT to_jsonb(h) || '{\"record\": \"hold\"}' FROM lapse.holds h ORDER BY hold_id",
    "SELECT jsonb_build_object('record', 'blocker', 'id', id, 'row', to_jsonb(b) - 'retried_since', 'scope', (
         SELECT jsonb_build_object('dataset', dataset, 'narrowed_to', narrowed_to, 'ids', jsonb_agg(row_id))
         FROM lapse.hold_targets WHERE blocker_id = id GROUP BY dataset, narrowed_to))
     FROM lapse.blockers b WHERE closed_at IS NULL ORDER BY id",
    "SELECT to_jsonb(o) || '{\"record\": \"override\"}' FROM lapse.overrides o ORDER BY override_id",
    "SELECT jsonb_build_object('record', 'setting', 'workspace_id', workspace_id, 'row', s) FROM lapse.settings s",
    "SELECT jsonb_build_object('record', 'subject', 'kind', kind, 'id', id, 'state', state, 'erased_at', erased_at,
         'known_until', CASE WHEN heir IS NOT NULL THEN least(known_at, gone_at) WHEN state = 'erased' THEN coalesce(gone_at, erased_at)
                             ELSE coalesce(gone_at, greatest(known_at, lapse.now())) END,
         'events', (SELECT coalesce(jsonb_agg(e), '[]') FROM lapse.subject_events e WHERE (e.kind, e.id) = (s.kind, s.id)))
     FROM lapse.subjects s WHERE taken_with IS NULL ORDER BY kind, id",
    "SELECT jsonb_build_object('record', 'request', 'id', id, 'reach', reach, 'row', r)
     FROM lapse.requests r WHERE reach IS NOT NULL AND state <> 'cancelled' ORDER BY id",
];

/// Gives each record to `write`, all as of one moment and a thousand in memory at a time.
pub async fn read(tx: &mut Tx, mut write: impl FnMut(Record)) -> Result<()> {
    let all: Vec<_> = QUERIES.iter().map(|sql| format!("({sql})")).collect();
    let cursor = format!("DECLARE export NO SCROLL CURSOR FOR {}", all.join(" UNION ALL "));
    tx.script(&cursor).await?;
    loop {
        let fetch = sqlx::query_scalar("FETCH 1000 FROM export").persistent(false);
        let records: Vec<Json<Record>> = fetch.fetch_all(&mut **tx).await?;
        if records.is_empty() {
            return Ok(());
        }
        records.into_iter().for_each(|Json(record)| write(record));
    }
}

// Each of these merges by the events' times, so an older export undoes nothing newer.

impl Hold {
    pub async fn merge(&self, tx: &mut Tx) -> Result<()> {
        if let (Some(targets), Some(time)) = (&self.scope, self.applied_at) {
            let reason = self.reason.as_deref().unwrap_or_default();
            let application = Application { targets, reason, notify: self.notify, time };
            holds::apply(tx, &self.hold_id, application).await?;
        }
        if let Some(time) = self.released_at {
            holds::release(tx, &self.hold_id, time).await?;
        }
        Ok(())
    }
}

impl Blocker {
    pub async fn merge(&self, tx: &mut Tx) -> Result<()> {
        let sql = "INSERT INTO lapse.blockers SELECT * FROM jsonb_populate_record(NULL::lapse.blockers, $1)
                   ON CONFLICT DO NOTHING";
        let is_new = tx.count(sql, (&self.row,)).await? == 1;
        match self.scope.as_ref().filter(|_| is_new) {
            Some(targets) => holds::add_targets(tx, None, Some(self.id), targets).await,
            None => Ok(()),
        }
    }
}

impl Order {
    pub async fn merge(&self, tx: &mut Tx) -> Result<()> {
        let mut order = overrides::find(tx, &self.override_id).await?;
        order.terms = order.terms.or(self.terms.clone().map(Json));
        order.reference = order.reference.or(self.reference.clone());
        order.ordered_at = order.ordered_at.max(self.ordered_at);
        order.withdrawn_at = order.withdrawn_at.max(self.withdrawn_at);
        overrides::save(tx, &order).await
    }
}

impl Setting {
    pub async fn merge(&self, tx: &mut Tx) -> Result<()> {
        let sql = "INSERT INTO lapse.settings AS known SELECT * FROM jsonb_populate_record(NULL::lapse.settings, $1)
             ON CONFLICT (setting, workspace_id) DO UPDATE
             SET (time, period, earlier, earlier_until, follows_default)
               = (excluded.time, excluded.period, excluded.earlier, excluded.earlier_until, excluded.follows_default)
             WHERE excluded.time > known.time";
        tx.run(sql, (&self.row,)).await?;
        evidence::record(tx, Fact::Setting, &[&self.workspace_id]).await
    }
}

impl Subject {
    /// Merges only its history. Gives the end of the grace that the whole history now implies.
    pub async fn merge(&self, tx: &mut Tx) -> Result<Option<DateTime<Utc>>> {
        let sql = "INSERT INTO lapse.subject_events
             SELECT * FROM jsonb_populate_recordset(NULL::lapse.subject_events, $3) WHERE (kind, id) = ($1, $2)
             EXCEPT SELECT * FROM lapse.subject_events WHERE (kind, id) = ($1, $2)";
        let SubjectId { kind, id } = &self.subject;
        tx.run(sql, (kind.as_str(), id, &self.events)).await?;
        evidence::record(tx, Fact::Cancellation, &[id]).await?;
        Ok(history::grace_ends(tx, *kind, &[id]).await?[0])
    }
}

impl Request {
    /// Opens the request again unless the ledger knows it. Gives whether it did.
    pub async fn merge(&self, tx: &mut Tx) -> Result<bool> {
        let sql = "WITH opened AS (
                 INSERT INTO lapse.requests SELECT * FROM jsonb_populate_record(NULL::lapse.requests, $1::jsonb ||
                     '{\"state\": \"open\", \"detail\": null, \"ended_access\": false, \"confirmed_at\": null, \"finished_at\": null}')
                 ON CONFLICT DO NOTHING RETURNING *
             ), received AS (
                 INSERT INTO lapse.inbox (source, event_id, event_type, subject_id, actor_id, actor_role, time)
                 SELECT source, event_id, event_type, (SELECT value FROM jsonb_each_text(subject)), actor_id, actor_role, time
                 FROM opened ON CONFLICT DO NOTHING)
             SELECT FROM opened";
        let is_new = tx.count(sql, (&self.row,)).await? == 1;
        if is_new {
            evidence::record(tx, Fact::Request, &[self.id.to_string()]).await?;
            runs::insert(tx, self.id, &Work::Request, None).await?;
        }
        Ok(is_new)
    }
}
