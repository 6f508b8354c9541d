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
}

/// Gives the time from which the choice alone counts. `None` if a later event has chosen already,
/// or one of the same time has chosen a longer period.
pub async fn choose(tx: &mut Tx, choice: Choice<'_>) -> Result<Option<DateTime<Utc>>> {
    record(tx, choice, false).await
}

/// The same for a return to the default, whatever that becomes. The choice's period is today's default.
pub async fn choose_default(tx: &mut Tx, choice: Choice<'_>) -> Result<Option<DateTime<Utc>>> {
    record(tx, choice, true).await
}

async fn record(
    tx: &mut Tx,
    choice: Choice<'_>,
    follows_default: bool,
) -> Result<Option<DateTime<Utc>>> {
    let query = sqlx::query_scalar(
        "WITH standing (period) AS (
             SELECT CASE WHEN s IS NULL THEN $5::interval
                         WHEN earlier_until > lapse.now() THEN earlier
                         WHEN follows_default THEN $5::interval ELSE period END
             FROM (SELECT) one LEFT JOIN lapse.settings s ON (setting, workspace_id) = ($1, $2))
         INSERT INTO lapse.settings AS known
         SELECT $1, $2, $3, $4::interval, period,
                CASE WHEN lapse.now() - $4::interval > coalesce(lapse.now() - period, '-infinity')
                     THEN lapse.now() + $6::interval END, nullif($7, false)
         FROM standing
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
         RETURNING greatest(earlier_until, lapse.now())",
    );
    let query = query.bind(choice.setting).bind(choice.workspace).bind(choice.time);
    let query = query.bind(choice.period).bind(choice.default).bind(choice.shortening_delay);
    let effective_at = query.bind(follows_default).fetch_optional(&mut **tx).await?;
    evidence::record(tx, Fact::Setting, effective_at.map(|_| choice.workspace).as_slice()).await?;
    Ok(effective_at)
}

/// It steps through the index from one setting to the next. Intervals sort as if each month had 30 days, and so a year 360.
pub(crate) const CHOSEN: &str = "WITH RECURSIVE shortest AS (
        (SELECT setting, period FROM lapse.settings ORDER BY 1, 2 LIMIT 1)
        UNION ALL SELECT next.* FROM shortest, LATERAL (
            SELECT setting, period FROM lapse.settings WHERE setting > shortest.setting ORDER BY 1, 2 LIMIT 1) next)
    SELECT setting, greatest(extract(epoch FROM coalesce(period, '1000 years')) / 365.25 * 360 - 3 * 86400, 0)::bigint
    FROM shortest";

/// Those of these settings that some workspace has chosen, each with a number of seconds that no
/// choice is shorter than.
pub async fn chosen(tx: &mut Tx, settings: &[&str]) -> Result<Vec<(String, i64)>> {
    let mut all: Vec<(String, i64)> = sqlx::query_as(CHOSEN).fetch_all(&mut **tx).await?;
    all.retain(|(name, _)| settings.contains(&name.as_str()));
    Ok(all)
}

/// The workspaces that have chosen something, and whose rows have not gone.
pub async fn choosers(tx: &mut Tx) -> Result<Vec<String>> {
    let query = sqlx::query_scalar(
        "SELECT DISTINCT workspace_id FROM lapse.settings WHERE NOT EXISTS (
             SELECT FROM lapse.subjects WHERE (kind, id) = ('workspace', workspace_id) AND gone_at IS NOT NULL)",
    );
    Ok(query.fetch_all(&mut **tx).await?)
}

pub async fn forget(tx: &mut Tx, workspaces: &[String]) -> Result<()> {
    let sql = "DELETE FROM lapse.settings WHERE workspace_id = ANY($1)";
    sqlx::query(sql).bind(workspaces).execute(&mut **tx).await?;
    evidence::record_change(tx, Fact::Setting, workspaces).await
}
