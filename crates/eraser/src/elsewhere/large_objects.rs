//! Unlinks the large objects whose rows have gone. They wait in the same queue as the store's.

use lapse_ledger::objects;
use sqlx::AssertSqlSafe;
use sqlx::postgres::types::Oid;

use super::naming;
use crate::turn::{Halt, Turn};

/// Each may have gigabytes to delete.
const OBJECTS_PER_TRANSACTION: usize = 16;

/// One that is missing counts as unlinked.
const UNLINK: &str = "
    SELECT oid FROM (
        SELECT oid, CASE WHEN pg_has_role(lomowner, 'USAGE') OR current_setting('lo_compat_privileges')::boolean
            THEN lo_unlink(oid) END
        FROM pg_largeobject_metadata WHERE oid = ANY($1)) tried (oid, outcome)
    WHERE outcome IS NULL";

/// Takes entries of the queue, each with its object.
pub(super) async fn unlink(turn: &Turn<'_>, entries: &[(i64, Oid)]) -> Result<(), Halt> {
    for entries in entries.chunks(OBJECTS_PER_TRANSACTION) {
        let (mut tx, _permit) = turn.gate.begin_cleared().await?;
        let claimed =
            objects::claim(&mut tx, &Vec::from_iter(entries.iter().map(|(id, _)| *id))).await?;
        let mut entries = Vec::from_iter(
            entries.iter().filter(|(id, _)| claimed.iter().any(|own| own.id == *id)),
        );
        let (mut needed, oids) = (Vec::new(), |entries: &[&(i64, Oid)]| {
            Vec::from_iter(entries.iter().map(|(_, oid)| *oid))
        });
        if let Some(sql) = naming::model(turn)?.named_large_objects_sql() {
            let named: Vec<Oid> = sqlx::query_scalar(AssertSqlSafe(sql))
                .bind(oids(&entries))
                .fetch_all(&mut *tx)
                .await?;
            needed
                .extend(entries.extract_if(.., |(_, oid)| named.contains(oid)).map(|(id, _)| *id));
        }
        let refused: Vec<Oid> =
            sqlx::query_scalar(UNLINK).bind(oids(&entries)).fetch_all(&mut *tx).await?;
        let refused = Vec::from_iter(
            entries.extract_if(.., |(_, oid)| refused.contains(oid)).map(|(id, _)| *id),
        );
        let cause = "only its owner may unlink a large object: make Lapse's role a member of the role that owns it";
        objects::postpone(&mut tx, &refused, cause).await?;
        naming::settle(turn, &mut tx, &Vec::from_iter(entries.iter().map(|(id, _)| *id)), &needed)
            .await?;
        tx.commit().await?;
        turn.pacer.yield_if_due()?;
    }
    Ok(())
}
