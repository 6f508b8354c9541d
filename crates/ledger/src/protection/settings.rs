//! The periods that workspaces choose. The caller takes the fence before changing one.
//!
//! A period is a PostgreSQL interval, or `None` for never. Of two, the longer is the one that reaches
//! further back from now, which settles "365 days" against "1 year".

use chrono::{DateTime, Utc};

use crate::database::{Result, Tx};
use crate::evidence::{self, Fact};

pub struct Choice<'a> {
    pub setting: &'a str,
    pub workspace: &'a str,
    pub time: DateTime<Utc>,
    pub period: Option<String>,
    /// What stands until a workspace has chosen.
    pub default: Option<String>,
    pub shortening_delay: String,
    /// Set for a return to the default, whatever that becomes. `period` is then today's default.
    pub follows_default: bool,
}

/// Gives the time from which the choice alone counts. `None` if a later event has chosen already,
/// or one of the same time has chosen a longer period.
pub async fn choose(tx: &mut Tx, choice: Choice<'_>) -> Result<Option<DateTime<Utc>>> {
    let sql = "WITH in_force (period) AS (
             SELECT CASE WHEN s IS NULL THEN $5::interval
                         WHEN earlier_until > lapse.now() THEN earlier
                         WHEN follows_default THEN $5::interval ELSE period END
             FROM (SELECT) one LEFT JOIN lapse.settings s ON (setting, workspace_id) = ($1, $2))
         INSERT INTO lapse.settings AS known
         SELECT $1, $2, $3, $4::interval, period,
                CASE WHEN lapse.now() - $4::interval > coalesce(lapse.now() - period, '-infinity')
                     THEN lapse.now() + $6::interval END, nullif($7, false)
         FROM in_force
         ON CONFLICT (setting, workspace_id) DO UPDATE
         SET time = $3, period = excluded.period, follows_default = excluded.follows_default,
             earlier = excluded.earlier,
             -- Choosing the same period again doesn't start the wait again.
             earlier_until = CASE WHEN known.period::text = excluded.period::text
                                       AND excluded.earlier_until IS NOT NULL
                                  THEN known.earlier_until ELSE excluded.earlier_until END
         WHERE $3 > known.time OR $3 = known.time
               AND coalesce(lapse.now() - excluded.period, '-infinity')
                   <= coalesce(lapse.now() - known.period, '-infinity')
             AND NOT ($7 AND known.follows_default IS NULL AND known.period IS NOT DISTINCT FROM excluded.period)
         RETURNING greatest(earlier_until, lapse.now())";
    let args = (
        choice.setting,
        choice.workspace,
        choice.time,
        choice.period,
        choice.default,
        choice.shortening_delay,
        choice.follows_default,
    );
    let effective_at = tx.values(sql, args).await?.pop();
    evidence::record(tx, Fact::Setting, effective_at.map(|_| choice.workspace).as_slice()).await?;
    Ok(effective_at)
}

/// The workspaces that have chosen something, and whose rows have not gone.
pub async fn choosers(tx: &mut Tx) -> Result<Vec<String>> {
    let sql = "SELECT DISTINCT workspace_id FROM lapse.settings WHERE NOT EXISTS (
             SELECT FROM lapse.subjects WHERE (kind, id) = ('workspace', workspace_id) AND gone_at IS NOT NULL)";
    tx.values(sql, ()).await
}

pub async fn forget(tx: &mut Tx, workspaces: &[String]) -> Result<()> {
    let sql = "DELETE FROM lapse.settings WHERE workspace_id = ANY($1)";
    tx.run(sql, (workspaces,)).await?;
    evidence::record_change(tx, Fact::Setting, workspaces).await
}

/// Each setting for which some workspace has a period of its own, with how many have.
pub async fn chosen(tx: &mut Tx) -> Result<Vec<(String, i64)>> {
    let sql = "SELECT setting, count(*) FROM lapse.settings WHERE follows_default IS NULL AND NOT EXISTS (
             SELECT FROM lapse.subjects WHERE (kind, id) = ('workspace', workspace_id) AND gone_at IS NOT NULL)
         GROUP BY 1 ORDER BY 1";
    tx.rows(sql, ()).await
}
