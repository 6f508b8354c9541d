//! What the application's views need to know of the policy.

use crate::database::{Result, Tx};

/// Each setting has its name, its default (`None` for never) and its two bounds, as PostgreSQL intervals.
pub async fn describe_settings(
    tx: &mut Tx,
    settings: &[(String, Option<String>, String, String)],
) -> Result<()> {
    tx.run("DELETE FROM lapse.setting_terms", ()).await?;
    for (name, default, min, max) in settings {
        let sql =
            "INSERT INTO lapse.setting_terms VALUES ($1, $2::interval, $3::interval, $4::interval)";
        tx.run(sql, (name, default, min, max)).await?;
    }
    Ok(())
}

/// `ids` selects the id of every workspace. It runs with the rights of Lapse's role.
pub async fn list_workspaces_by(tx: &mut Tx, ids: Option<&str>) -> Result<()> {
    let sql = "SELECT format('CREATE OR REPLACE FUNCTION lapse.workspace_ids() RETURNS SETOF text LANGUAGE sql STABLE
                        SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET row_security = off AS %L', $1::text)
         FROM pg_proc WHERE oid = 'lapse.workspace_ids'::regproc AND prosrc <> $1";
    let ids = ids.unwrap_or("SELECT NULL::text WHERE false");
    // Only its owner may replace it, and another role may run a setup that changes nothing here.
    match tx.values::<String>(sql, (ids,)).await?.pop() {
        Some(definition) => tx.script(&definition).await,
        None => Ok(()),
    }
}
