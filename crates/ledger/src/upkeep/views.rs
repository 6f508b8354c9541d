//! What the application's views need to know of the policy.

use crate::database::{Result, Tx, sql};

/// Each setting has its name, its default (`None` for never) and its two bounds, as PostgreSQL intervals.
pub async fn describe_settings(
    tx: &mut Tx,
    settings: &[(String, Option<String>, String, String)],
) -> Result<()> {
    sql!("DELETE FROM lapse.setting_terms").run(tx).await?;
    for (name, default, min, max) in settings {
        let query = sql!(
            "INSERT INTO lapse.setting_terms VALUES ($1, $2::interval, $3::interval, $4::interval)"
        );
        query.bind_all((name, default, min, max)).run(tx).await?;
    }
    Ok(())
}

/// `ids` selects the id of every workspace. It runs with the rights of Lapse's role.
pub async fn list_workspaces_by(tx: &mut Tx, ids: Option<&str>) -> Result<()> {
    let query = sql!(
        "SELECT format('CREATE OR REPLACE FUNCTION lapse.workspace_ids() RETURNS SETOF text LANGUAGE sql STABLE
                        SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET row_security = off AS %L', $1::text)
         FROM pg_proc WHERE oid = 'lapse.workspace_ids'::regproc AND prosrc <> $1"
    );
    let ids = ids.unwrap_or("SELECT NULL::text WHERE false");
    // Only its owner may replace it, and another role may run a setup that changes nothing here.
    match query.bind(ids).optional_value::<String>(tx).await? {
        Some(definition) => tx.script(&definition).await,
        None => Ok(()),
    }
}
