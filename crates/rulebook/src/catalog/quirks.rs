//! Reads where the application's tables are not plain. Each kind of thing is tested against a list of
//! those that are known, so what a later PostgreSQL adds is a quirk until somebody has looked at it.

use lapse_ledger::{Result, Tx};
use lapse_planner::catalog::Table;
use lapse_planner::{Quirk, Quirks};
use sqlx::postgres::types::Oid;

use super::members::{fetch, search_path};

/// Each query gives the root, the kind of quirk, a text, and some columns.
type Found = (Oid, String, Option<String>, Vec<String>);

/// pg_tde's method is the heap, encrypted. Bit 16 of `tgtype`, and the `ev_type` 2, stand for UPDATE.
const ON_EVERY_SERVER: &str = "
    SELECT root, CASE WHEN relkind = 'f' THEN 'foreign' WHEN relkind = 'r' THEN 'stored' ELSE 'unknown' END,
           CASE relkind WHEN 'r' THEN amname::text WHEN 'f' THEN '' ELSE 'the part ' END
           || CASE relkind WHEN 'r' THEN '' ELSE format('%s.%I', relnamespace::regnamespace, relname) END, '{}'::text[]
    FROM member JOIN pg_class c USING (oid) LEFT JOIN pg_am a ON a.oid = relam
    WHERE relkind <> 'p' AND (relkind <> 'r' OR amname NOT IN ('heap', 'tde_heap'))
    UNION SELECT root, 'unknown', format('the column %I', attname), '{}'
    FROM member JOIN pg_attribute ON attrelid = member.oid
    WHERE attgenerated NOT IN ('', 's', 'v') OR attidentity NOT IN ('', 'a', 'd')
    UNION SELECT root, 'unknown', format('the constraint %I', conname), '{}'
    FROM member JOIN pg_constraint ON conrelid = member.oid
    WHERE contype NOT IN ('c', 'f', 'n', 'p', 't', 'u', 'x') OR contype = 'f' AND confdeltype NOT IN ('a', 'c', 'd', 'n', 'r')
    UNION SELECT root, CASE WHEN collisdeterministic THEN 'collated' ELSE 'loose' END,
           format('%s.%I', collnamespace::regnamespace, collname), ARRAY[attname::text]
    FROM member JOIN pg_attribute ON attrelid = root AND member.oid = root AND attnum > 0 AND NOT attisdropped
    JOIN pg_collation k ON k.oid = attcollation AND collprovider <> 'd'
    UNION SELECT root, 'update hook', 'trigger ' || tgname,
           ARRAY(SELECT attname::text FROM pg_attribute WHERE attrelid = root AND attnum > 0
                 AND strpos(lower(concat(prosrc, encode(tgargs, 'escape'))), lower(attname)) > 0)
    FROM member JOIN pg_trigger ON tgrelid = member.oid JOIN pg_proc p ON p.oid = tgfoid
    WHERE tgtype & 16 > 0 AND NOT tgisinternal AND tgenabled <> 'D' AND tgname !~ '^lapse_guard_'
    UNION SELECT root, 'update hook', 'rule ' || rulename, '{}' FROM member JOIN pg_rewrite ON ev_class = member.oid WHERE ev_type = '2'
    -- By its tree, since printing the constraint would wait for a lock on the table.
    UNION SELECT root, 'minds null', conname::text, ARRAY(SELECT attname::text FROM pg_attribute WHERE attrelid = conrelid AND attnum = ANY(conkey))
    FROM member JOIN pg_constraint ON conrelid = member.oid
    WHERE contype = 'c' AND conbin::text ~ '[{](NULL|COALESCE|DISTINCT|CASE|BOOLEANTEST|MINMAX)|:funcformat [03]'
    UNION SELECT root, 'update cascade', conname::text, '{}'
    FROM member JOIN pg_constraint ON confrelid = member.oid WHERE contype = 'f' AND confupdtype NOT IN ('a', 'r')
    UNION SELECT root, 'shared', oid::regclass::text, '{}' FROM member
    WHERE oid IN (SELECT oid FROM member GROUP BY 1 HAVING count(*) > 1)";

const FROM_15: &str = "
    UNION SELECT root, CASE WHEN indpred IS NULL THEN 'nulls' ELSE 'some nulls' END, NULL,
           ARRAY(SELECT attname::text FROM pg_attribute WHERE attrelid = indrelid AND attnum > 0
                 AND (attnum = ANY(indkey[:indnkeyatts - 1]) OR indexprs::text LIKE format('%%:varattno %s %%', attnum)))
    FROM member JOIN pg_index ON indrelid = member.oid WHERE indnullsnotdistinct";

const FROM_18: &str = "
    UNION SELECT root, 'temporal', conname::text, '{}'
    FROM member JOIN pg_constraint ON confrelid = member.oid WHERE contype = 'f' AND conperiod
    UNION SELECT root, 'may lack', attname::text, '{}'
    FROM member JOIN pg_constraint ON conrelid = member.oid
    JOIN pg_attribute ON attrelid = conrelid AND attnum = conkey[1] WHERE contype = 'n' AND NOT convalidated";

const WITH_TIMESCALE: &str = "
    UNION SELECT root, 'compressed', NULL, '{}' FROM member JOIN pg_class c USING (oid)
    JOIN pg_namespace n ON n.oid = relnamespace
    JOIN timescaledb_information.hypertables ON (hypertable_schema, hypertable_name) = (nspname, relname)
    WHERE compression_enabled";

const WITH_CITUS: &str = "
    UNION SELECT root, 'distributed', NULL, '{}' FROM member
    JOIN pg_catalog.pg_dist_partition ON logicalrelid = member.oid WHERE partmethod <> 'n'";

/// From PostgreSQL 16, each partition may have an expression of its own.
const FOR_CHECKS: &str = "
    SELECT root, 'generated', CASE WHEN count(DISTINCT coalesce(expression, '')) = 1 THEN min(expression) END,
           ARRAY[attname::text]
    FROM member JOIN pg_attribute ON attrelid = member.oid AND NOT attisdropped
    LEFT JOIN LATERAL (SELECT pg_get_expr(adbin, adrelid) FROM pg_attrdef
                       WHERE (adrelid, adnum) = (attrelid, attnum) AND attgenerated <> '') made (expression) ON true
    GROUP BY root, attname HAVING count(expression) > 0
    UNION SELECT root, 'virtual', pg_get_expr(adbin, adrelid), ARRAY[attname::text]
    FROM member JOIN pg_attribute ON attrelid = member.oid AND member.oid = root AND attgenerated = 'v'
    JOIN pg_attrdef ON (adrelid, adnum) = (attrelid, attnum)
    UNION SELECT root, 'unidentified', c.oid::regclass::text, '{}' FROM member JOIN pg_class c USING (oid)
    WHERE relkind = 'r' AND relreplident <> 'f'
      AND NOT EXISTS (SELECT FROM pg_index WHERE indrelid = c.oid AND indimmediate
                      AND CASE relreplident WHEN 'd' THEN indisprimary WHEN 'i' THEN indisreplident END)
      AND ARRAY[c.oid, root] && ARRAY(SELECT relid FROM pg_publication, pg_get_publication_tables(pubname::text)
                                      WHERE pubupdate OR pubdelete)";

const OUT_OF_REACH: &str = "
    SELECT c.oid, nspname::text, relname::text FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
    WHERE relkind NOT IN ('r', 'p', 'v', 'm', 'i', 'I', 'S', 'c', 't') AND nspname !~ '^pg_'
      AND c.oid NOT IN (SELECT oid FROM member)
      AND NOT EXISTS (SELECT FROM pg_depend WHERE classid = 'pg_class'::regclass AND objid = c.oid AND deptype = 'e')
    ORDER BY 2, 3";

/// Those that can stop work.
pub async fn read_quirks(tx: &mut Tx) -> Result<Quirks> {
    let query = sqlx::query_as(
        "SELECT current_setting('server_version_num')::integer / 10000,
                EXISTS (SELECT FROM pg_namespace WHERE nspname = 'timescaledb_information'),
                to_regclass('pg_catalog.pg_dist_partition') IS NOT NULL",
    );
    let (version, has_timescale, has_citus): (i32, _, _) = query.fetch_one(&mut **tx).await?;
    let parts = [
        (true, ON_EVERY_SERVER),
        (version >= 15, FROM_15),
        (version >= 18, FROM_18),
        (has_timescale, WITH_TIMESCALE),
        (has_citus, WITH_CITUS),
    ];
    let sql: String = parts.into_iter().filter(|part| part.0).map(|part| part.1).collect();
    let mut quirks = Quirks::default();
    add(&mut quirks, fetch(tx, &(sql + " ORDER BY 1, 2, 3")).await?);
    Ok(quirks)
}

/// The same with what only warnings and the guard need.
pub async fn read_quirks_in_full(tx: &mut Tx) -> Result<Quirks> {
    let mut quirks = read_quirks(tx).await?;
    // The guard doesn't look in the application's schemas, so expressions have to name them.
    sqlx::raw_sql("SAVEPOINT quirks; SET LOCAL search_path = ''").execute(&mut **tx).await?;
    add(&mut quirks, fetch(tx, FOR_CHECKS).await?);
    sqlx::raw_sql("ROLLBACK TO quirks").execute(&mut **tx).await?;
    let role = "SELECT current_user::text, ARRAY(SELECT nspname::text FROM pg_namespace WHERE NOT has_schema_privilege(oid, 'USAGE'))";
    (quirks.role, quirks.closed_schemas) = sqlx::query_as(role).fetch_one(&mut **tx).await?;
    let table = |(Oid(oid), schema, name)| Table { oid, schema, name, ..Table::default() };
    quirks.out_of_reach.tables = fetch(tx, OUT_OF_REACH).await?.into_iter().map(table).collect();
    quirks.out_of_reach.search_path = search_path(tx).await?;
    Ok(quirks)
}

fn add(quirks: &mut Quirks, found: Vec<Found>) {
    for (Oid(table), kind, text, columns) in found {
        let name = text.clone().unwrap_or_default();
        quirks.tables.entry(table).or_default().push(match kind.as_str() {
            "foreign" => Quirk::ForeignPart(name),
            "stored" => Quirk::Stored(name),
            "compressed" => Quirk::Compressed,
            "distributed" => Quirk::Distributed,
            "temporal" => Quirk::TemporalKey(name),
            "nulls" | "some nulls" => Quirk::NullsCollide(columns, kind == "nulls"),
            "collated" | "loose" => Quirk::Collated(columns.concat(), name, kind == "loose"),
            "update hook" => Quirk::UpdateHook(name, columns),
            "update cascade" => Quirk::UpdateCascade(name),
            "shared" => Quirk::SharedPart(name),
            "may lack" => Quirk::MayLackValue(name),
            "generated" => Quirk::Generated(columns.concat(), text),
            "virtual" => Quirk::Virtual(columns.concat(), name),
            "minds null" => Quirk::MindsNull(name, columns),
            "unidentified" => Quirk::Unidentified(name),
            _ => Quirk::Unknown(name),
        });
    }
}
