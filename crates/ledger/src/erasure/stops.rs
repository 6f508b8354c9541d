//! Why one subject's work can't go on, while everybody else's does.

use chrono::{DateTime, Utc};
use lapse_events::SubjectKind;
use lapse_events::outgoing::ErasureStopped;
use serde::Serialize;
use uuid::Uuid;

use crate::database::{Result, Tx, sql};
use crate::evidence;
use crate::messages::outbox;
use crate::subjects::{SubjectId, history};
use crate::work::runs::{self, Work};
use crate::work::waits::{Wake, wake};

/// The reason for [`Cause::Id`].
pub const LOST_ID: &str =
    "its id names no row since the key changed: ask again with the new id, and dismiss this";

/// The stops of subjects whose rows have gone, and that only lack the word "erased".
pub(super) const WITHHOLDS: &str =
    "lapse.stops stop WHERE cause IN ('remains', 'unverified', 'sessions', 'heir')";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Cause<'a> {
    /// The database refuses a change to its rows.
    Rows,
    /// The database refuses a change in the sweep with this name.
    Sweep(&'a str),
    /// Its id names no row since the key changed.
    Id,
    /// Some rows could be its own or its heir's.
    Heir,
    /// Asking its participants would erase its heir.
    Participants,
    /// Ending its access would have harmed a protected row, and so something was left undone.
    Access,
    /// The application has written to its shell.
    Revived,
    /// It has left the workspace whose erasure was to take it.
    Moved,
    /// The search has found its values where the policy neither keeps nor accepts them.
    Remains,
    /// The policy may leave some of its data, or a table could not be searched.
    Unverified,
    /// Redis has a session that may be its own, and that can't be read.
    Sessions,
    /// A condition of `refuse_if` has come true during its grace.
    Refused,
}

impl Cause<'_> {
    fn name(self) -> String {
        match self {
            Self::Rows => "rows".to_owned(),
            Self::Sweep(name) => format!("sweep {name}"),
            Self::Id => "id".to_owned(),
            Self::Heir => "heir".to_owned(),
            Self::Participants => "participants".to_owned(),
            Self::Access => "access".to_owned(),
            Self::Revived => "revived".to_owned(),
            Self::Moved => "moved".to_owned(),
            Self::Remains => "remains".to_owned(),
            Self::Unverified => "unverified".to_owned(),
            Self::Sessions => "sessions".to_owned(),
            Self::Refused => "refused".to_owned(),
        }
    }
}

#[derive(Debug, Serialize, sqlx::FromRow)]
pub struct Stop {
    pub kind: String,
    pub id: String,
    pub cause: String,
    pub reason: String,
    pub since: DateTime<Utc>,
}

/// Publishes `erasure.stopped`, unless the subject is already stopped for this reason. `run` is to fail once it has
/// done the rest. A run that only resumes old work doesn't fail for a stop that was there before it.
pub async fn raise(
    tx: &mut Tx,
    subject: &SubjectId,
    cause: Cause<'_>,
    reason: &str,
    run: Option<Uuid>,
) -> Result<()> {
    let sql = "WITH known AS (SELECT FROM lapse.stops WHERE (kind, id, reason) = ($1, $2, $4))
         INSERT INTO lapse.stops AS old VALUES ($1, $2, $3, $4, $5)
         ON CONFLICT (kind, id, cause) DO UPDATE SET reason = $4, run_id = CASE
             WHEN EXISTS (SELECT FROM lapse.runs WHERE id = $5 AND work->>'work' = 'resume') THEN old.run_id ELSE $5 END
         RETURNING NOT EXISTS (TABLE known)";
    if tx.value(sql, (subject.kind.as_str(), &subject.id, cause.name(), reason, run)).await? {
        outbox::publish(
            tx,
            ErasureStopped { subject: subject.kind.named(&subject.id), reason: reason.to_owned() },
        );
    }
    // The reminding run is the one that watches the deadlines.
    if matches!(
        cause,
        Cause::Rows
            | Cause::Id
            | Cause::Heir
            | Cause::Remains
            | Cause::Unverified
            | Cause::Sessions
            | Cause::Refused
    ) {
        wake(tx, Wake::Work(&Work::Remind)).await
    } else {
        Ok(())
    }
}

/// Tells a person what was left undone, or refused, when the subject's access was to change.
pub async fn raise_for_access(tx: &mut Tx, subject: &SubjectId, cause: &str) -> Result<()> {
    let reason =
        format!("when its access was to change, {cause}. See to what is left, and dismiss this");
    raise(tx, subject, Cause::Access, &reason, None).await
}

pub async fn clear(tx: &mut Tx, kind: SubjectKind, ids: &[String], cause: Cause<'_>) -> Result<()> {
    let sql = "DELETE FROM lapse.stops WHERE kind = $1 AND id = ANY($2) AND cause = $3";
    tx.run(sql, (kind.as_str(), ids, cause.name())).await
}

/// Those of `ids` that are stopped for this cause.
pub async fn among(
    tx: &mut Tx,
    kind: SubjectKind,
    ids: &[String],
    cause: Cause<'_>,
) -> Result<Vec<String>> {
    let sql = "SELECT id FROM lapse.stops WHERE kind = $1 AND id = ANY($2) AND cause = $3";
    tx.values(sql, (kind.as_str(), ids, cause.name())).await
}

/// Why the run has to fail, if it has stopped some subject.
pub async fn of_run(tx: &mut Tx, run: Uuid) -> Result<Option<String>> {
    let sql = "SELECT format('%s %s is stopped', kind, id)
                || CASE count(*) OVER () WHEN 1 THEN '' ELSE format(', like %s more', count(*) OVER () - 1) END
                || ': ' || min(reason)
         FROM lapse.stops WHERE run_id = $1 GROUP BY kind, id ORDER BY kind, id LIMIT 1";
    Ok(tx.values(sql, (run,)).await?.pop())
}

/// Oldest first.
pub async fn list(tx: &mut Tx, limit: i64) -> Result<Vec<Stop>> {
    let sql = "SELECT * FROM lapse.stops ORDER BY since, kind, id LIMIT $1";
    tx.rows(sql, (limit,)).await
}

/// Ends those of the subject's stops that no retry could end. An erasure whose id is lost is dropped, and never called
/// erased. False if there is no such stop.
pub async fn dismiss(tx: &mut Tx, subject: &SubjectId, reason: &str) -> Result<bool> {
    let sql = "DELETE FROM lapse.stops WHERE (kind, id) = ($1, $2) AND cause NOT IN ('rows', 'participants', 'unverified', 'sessions', 'refused') RETURNING cause";
    let causes: Vec<String> = tx.values(sql, (subject.kind.as_str(), &subject.id)).await?;
    if causes.is_empty() {
        return Ok(false);
    }
    let name = format!("{}:{}", subject.kind, subject.id);
    if causes.contains(&Cause::Id.name()) {
        history::abandon(tx, subject).await?;
    }
    if causes.contains(&Cause::Remains.name()) {
        let sql = "UPDATE lapse.sightings SET is_dismissed = true WHERE (kind, id) = ($1, $2)";
        tx.run(sql, (subject.kind.as_str(), &subject.id)).await?;
    }
    if [Cause::Remains, Cause::Heir].iter().any(|cause| causes.contains(&cause.name())) {
        runs::create_unless_pending(tx, &Work::resume_all(subject.kind)).await?;
    }
    let data = serde_json::json!({ "causes": causes, "reason": reason });
    evidence::note(tx, "stop_dismissed", &name, &data).await.map(|()| true)
}

/// Has the erasures whose "erased" is withheld look again, since the policy or the schema may have been mended.
pub async fn retry_withheld(tx: &mut Tx) -> Result<()> {
    for kind in SubjectKind::ALL {
        if tx
            .value(sql!("SELECT EXISTS (SELECT FROM {WITHHOLDS} AND kind = $1)"), (kind.as_str(),))
            .await?
        {
            runs::create_unless_pending(tx, &Work::resume_all(kind)).await?;
        }
    }
    Ok(())
}
