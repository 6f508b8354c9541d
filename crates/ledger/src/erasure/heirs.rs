//! An id is not a person. Once a subject's row has gone, a later owner of its id is an *heir*, who inherits
//! no erasure, setting or order.

use chrono::{DateTime, Utc};
use lapse_events::SubjectKind;

use crate::database::{Result, Tx};
use crate::evidence::{self, Fact};
use crate::subjects::SubjectId;
use crate::subjects::transitions::{self, SubjectRow};

/// Those of `ids` whose rows have gone.
pub async fn gone(tx: &mut Tx, kind: SubjectKind, ids: &[String]) -> Result<Vec<String>> {
    let sql =
        "SELECT id FROM lapse.subjects WHERE kind = $1 AND id = ANY($2) AND gone_at IS NOT NULL";
    tx.values(sql, (kind.as_str(), ids)).await
}

/// Whether some of `ids` have a shell, which the application could bring to life at any moment.
pub async fn any_shell(tx: &mut Tx, kind: SubjectKind, ids: &[String]) -> Result<bool> {
    let sql = "SELECT EXISTS (SELECT FROM lapse.subjects WHERE kind = $1 AND id = ANY($2) AND shell IS NOT NULL)";
    tx.value(sql, (kind.as_str(), ids)).await
}

/// Ends what was meant for the earlier owner of this row's id. `dataset` is the subjects' own.
pub async fn record_id_reuse(
    tx: &mut Tx,
    kind: SubjectKind,
    dataset: &str,
    heir: &SubjectRow,
) -> Result<()> {
    if heir.is_revived {
        transitions::record_revival(tx, kind, &heir.id).await?;
    }
    let Some(until) = transitions::record_heir(tx, kind, heir).await? else { return Ok(()) };
    spend_orders(tx, dataset, &heir.id, until).await?;
    let sql =
        "DELETE FROM lapse.settings WHERE $1 = 'workspace' AND workspace_id = $2 AND time <= $3";
    if tx.count(sql, (kind.as_str(), &heir.id, until)).await? > 0 {
        evidence::record_change(tx, Fact::Setting, std::slice::from_ref(&heir.id)).await?;
    }
    Ok(())
}

/// Keeps the orders that were made up to this time from applying to the rows of the id's heir.
pub async fn spend_orders(
    tx: &mut Tx,
    dataset: &str,
    id: &str,
    until: DateTime<Utc>,
) -> Result<()> {
    let sql = "INSERT INTO lapse.spent_orders
         SELECT override_id, row_id, $3 FROM lapse.override_targets JOIN lapse.overrides USING (override_id)
         WHERE (dataset, row_id) = ($1, $2) AND ordered_at <= $3 ON CONFLICT DO NOTHING RETURNING override_id";
    let spent: Vec<String> = tx.values(sql, (dataset, id, until)).await?;
    evidence::record(tx, Fact::Order, &spent).await
}

/// The subjects that have a setting or an order which an heir could inherit.
pub async fn with_terms(tx: &mut Tx, kind: SubjectKind, dataset: &str) -> Result<Vec<String>> {
    let sql = "SELECT workspace_id FROM lapse.settings WHERE $1 = 'workspace'
         UNION SELECT row_id FROM lapse.standing_orders WHERE dataset = $2";
    tx.values(sql, (kind.as_str(), dataset)).await
}

/// When the row of the id's last earlier owner went, if it had one.
pub async fn last_gone(tx: &mut Tx, subject: &SubjectId) -> Result<Option<DateTime<Utc>>> {
    let sql = "SELECT greatest((SELECT gone_at FROM lapse.subjects WHERE (kind, id) = ($1, $2)),
                         (SELECT max(time) FROM lapse.subject_events WHERE (kind, id) = ($1, $2) AND source IS NULL))";
    tx.value(sql, (subject.kind.as_str(), &subject.id)).await
}

/// Pairs each of `ids` with itself, and with its row's spelling where that differs.
pub async fn spellings(
    tx: &mut Tx,
    kind: SubjectKind,
    ids: &[String],
) -> Result<Vec<(String, String)>> {
    let sql = "SELECT id, own FROM lapse.subjects, unnest(ARRAY[id, spelling]) own
         WHERE kind = $1 AND id = ANY($2) AND own IS NOT NULL ORDER BY 1, 2";
    tx.rows(sql, (kind.as_str(), ids)).await
}
