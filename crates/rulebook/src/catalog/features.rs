//! Reads the collations, triggers, storage methods and other features of the tables. Each is tested against a list of
//! known ones, so whatever a later PostgreSQL adds is an obstacle until somebody has looked at it.

use lapse_ledger::{Result, Tx};
use lapse_planner::catalog::{Catalog, Table};
use sqlx::postgres::types::Oid;

use super::members::fetch;

/// Each query gives the root, the kind of feature, a text, and some columns.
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
    UNION SELECT root, CASE WHEN collisdeterministic THEN 'collated' ELSE 'nondeterministic' END,
           format('%s.%I', collnamespace::regnamespace, collname), ARRAY[attname::text]
    FROM member JOIN pg_attribute ON attrelid = root AND member.oid = root AND attnum > 0 AND NOT attisdropped
    JOIN pg_collation k ON k.oid = attcollation AND collprovider <> 'd'
    UNION SELECT root, 'update hook', 'trigger ' || tgname,
           ARRAY(SELECT attname::text FROM pg_attribute WHERE attrelid = root AND attnum > 0
                 AND strpos(lower(concat(prosrc, encode(tgargs, 'escape'))), lower(attname)) > 0)
    FROM member JOIN pg_trigger ON tgrelid = member.oid JOIN pg_proc p ON p.oid = tgfoid
    WHERE tgtype & 16 > 0 AND NOT tgisinternal AND tgenabled <> 'D' AND tgname !~ '^~?lapse_guard_'
    UNION SELECT root, 'update hook', 'rule ' || rulename, '{}' FROM member JOIN pg_rewrite ON ev_class = member.oid WHERE ev_type = '2'
    -- By its tree, since printing the constraint would wait for a lock on the table.
    UNION SELECT root, 'minds null', conname::text, ARRAY(SELECT attname::text FROM pg_attribute WHERE attrelid = conrelid AND attnum = ANY(conkey))
    FROM member JOIN pg_constraint ON conrelid = member.oid
    WHERE contype = 'c' AND conbin::text ~ '[{](NULL|COALESCE|DISTINCT|CASE|BOOLEANTEST|MINMAX)|:funcformat [03]'
    UNION SELECT root, 'parsed', NULL, ARRAY[attname::text]
    FROM member JOIN pg_index ON indrelid = member.oid AND member.oid = root AND indisvalid AND indexprs::text LIKE '%{OPEXPR%'
    JOIN pg_attribute ON attrelid = indrelid AND indexprs::text LIKE format('%%:varattno %s :vartype 114 %%', attnum)
    UNION SELECT root, 'update cascade', conname::text, '{}'
    FROM member JOIN pg_constraint ON confrelid = member.oid WHERE contype = 'f' AND confupdtype NOT IN ('a', 'r')
    UNION SELECT root, 'shared', oid::regclass::text, '{}' FROM member
    WHERE oid IN (SELECT oid FROM member GROUP BY 1 HAVING count(*) > 1)
    -- A default that calls no function but a cast. Printed for no table, it waits for no lock.
    UNION SELECT root, 'default', pg_get_expr(tree, 0), ARRAY[attname::text]
    FROM member JOIN pg_attribute ON attrelid = member.oid AND attgenerated = '' AND NOT attisdropped
    JOIN pg_type t ON t.oid = atttypid LEFT JOIN pg_attrdef ON (adrelid, adnum) = (attrelid, attnum),
    LATERAL (SELECT coalesce(adbin, typdefaultbin)) own (tree)
    WHERE typcategory IN ('S', 'A', 'U') AND tree::text !~ '[{](NEXTVALUE|SQLVALUE)|:funcformat [03]'
    -- A partition shares its table's triggers for rows. So does a chunk, and there they are the only ones.
    UNION SELECT root, 'guarded', NULL, '{}' FROM member JOIN pg_class c USING (oid) JOIN pg_namespace n ON n.oid = relnamespace,
    LATERAL (SELECT count(*) FROM pg_trigger WHERE tgrelid = c.oid AND tgenabled IN ('O', 'A')
             AND tgname ~ '^lapse_guard_(each_)?(delete|update)$') own (triggers)
    WHERE NOT relispartition AND nspname !~ '^_timescaledb_'
    GROUP BY root HAVING bool_and(triggers >= CASE relkind WHEN 'p' THEN 4 ELSE 2 END)";

const FROM_15: &str = "
    UNION SELECT root, CASE WHEN indpred IS NULL THEN 'nulls' ELSE 'some nulls' END, NULL,
           ARRAY(SELECT attname::text FROM pg_attribute WHERE attrelid = indrelid AND attnum > 0
                 AND (attnum = ANY(indkey[:indnkeyatts - 1]) OR indexprs::text LIKE format('%%:varattno %s %%', attnum)))
    FROM member JOIN pg_index ON indrelid = member.oid WHERE indnullsnotdistinct";

const FROM_18: &str = "
    UNION SELECT root, 'temporal', conname::text, '{}'
    FROM member JOIN pg_constraint ON confrelid = member.oid WHERE contype = 'f' AND conperiod
    UNION SELECT root, 'may lack', NULL, ARRAY[attname::text]
    FROM member JOIN pg_constraint ON conrelid = member.oid
    JOIN pg_attribute ON attrelid = conrelid AND attnum = conkey[1] WHERE contype = 'n' AND NOT convalidated";

const WITH_TIMESCALE: &str = "
    UNION SELECT root, CASE WHEN compression_enabled THEN 'compressed' ELSE 'hypertable' END, NULL, '{}'
    FROM member JOIN pg_class c USING (oid)
    JOIN pg_namespace n ON n.oid = relnamespace
    JOIN timescaledb_information.hypertables ON (hypertable_schema, hypertable_name) = (nspname, relname)";

const WITH_CITUS: &str = "
    UNION SELECT root, 'distributed', NULL, '{}' FROM member
    JOIN pg_catalog.pg_dist_partition ON logicalrelid = member.oid WHERE partmethod <> 'n'";

/// From PostgreSQL 16, each partition may have an expression of its own.
const FOR_CHECKS: &str = "
    SELECT root, 'differs', NULL, ARRAY[attname::text]
    FROM member JOIN pg_attribute ON attrelid = member.oid AND attgenerated = 'v'
    JOIN pg_attrdef ON (adrelid, adnum) = (attrelid, attnum)
    GROUP BY root, attname HAVING count(DISTINCT pg_get_expr(adbin, adrelid)) > 1
    UNION SELECT root, 'virtual', pg_get_expr(adbin, adrelid), ARRAY[attname::text]
    FROM member JOIN pg_attribute ON attrelid = member.oid AND member.oid = root AND attgenerated = 'v'
    JOIN pg_attrdef ON (adrelid, adnum) = (attrelid, attnum)
    UNION SELECT root, 'unidentified', c.oid::regclass::text, '{}' FROM member JOIN pg_class c USING (oid)
    WHERE relkind = 'r' AND relreplident <> 'f'
      AND NOT EXISTS (SELECT FROM pg_index WHERE indrelid = c.oid AND indimmediate
                      AND CASE relreplident WHEN 'd' THEN indisprimary WHEN 'i' THEN indisreplident END)
      AND ARRAY[c.oid, root] && ARRAY(SELECT relid FROM pg_publication, pg_get_publication_tables(pubname::text)
                                      WHERE pubupdate OR pubdelete)";

/// PostgreSQL tests a publication's row filter and its list of columns only at an UPDATE or a DELETE.
const FOR_CHECKS_FROM_15: &str = "
    UNION SELECT root, CASE WHEN is_filtered THEN 'filtered' ELSE 'partly published' END, c.oid::regclass::text,
        ARRAY[format('%I', pubname)]
    FROM member JOIN pg_class c USING (oid) JOIN pg_publication_rel ON prrelid IN (c.oid, root)
    JOIN pg_publication p ON p.oid = prpubid AND (pubupdate OR pubdelete) AND (prrelid = c.oid OR pubviaroot)
    JOIN pg_attribute a ON attrelid = prrelid AND attnum > 0 AND NOT attisdropped,
    LATERAL (SELECT relreplident = 'f' OR EXISTS (
        SELECT FROM pg_index JOIN pg_attribute k ON k.attrelid = indrelid AND k.attnum = ANY(indkey)
        WHERE indrelid = c.oid AND k.attname = a.attname
          AND CASE relreplident WHEN 'd' THEN indisprimary WHEN 'i' THEN indisreplident END)) own (identifies),
    LATERAL (SELECT NOT identifies AND prqual::text LIKE format('%%:varattno %s %%', attnum)) rows (is_filtered)
    WHERE relkind = 'r' AND (is_filtered OR identifies AND attnum <> ALL(prattrs))";

pub(super) async fn add(tx: &mut Tx, catalog: &mut Catalog, is_full: bool) -> Result<()> {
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
    let mut found: Vec<Found> = fetch(tx, &(sql + " ORDER BY 1, 2, 3")).await?;
    if is_full {
        // The guard doesn't look in the application's schemas, so expressions have to name them.
        sqlx::raw_sql("SAVEPOINT features; SET LOCAL search_path = ''").execute(&mut **tx).await?;
        let newer = if version >= 15 { FOR_CHECKS_FROM_15 } else { "" };
        found.extend(fetch(tx, &format!("{FOR_CHECKS}{newer}")).await?);
        let open = "SELECT format('%I', pubname) FROM pg_publication WHERE puballtables ORDER BY 1";
        catalog.open_publications = sqlx::query_scalar(open).fetch_all(&mut **tx).await?;
        sqlx::raw_sql("ROLLBACK TO features").execute(&mut **tx).await?;
    }
    for (Oid(oid), kind, text, columns) in found {
        if kind == "update cascade" {
            let keys = catalog.foreign_keys.iter_mut().filter(|key| key.parent == oid);
            keys.for_each(|key| key.acts_on_update |= Some(&key.name) == text.as_ref());
        } else if let Ok(place) = catalog.tables.binary_search_by_key(&oid, |table| table.oid) {
            note(&mut catalog.tables[place], &kind, text, columns);
        }
    }
    Ok(())
}

fn note(table: &mut Table, kind: &str, text: Option<String>, columns: Vec<String>) {
    for column in table.columns.iter_mut().filter(|column| columns.contains(&column.name)) {
        match kind {
            "collated" | "nondeterministic" => {
                column.collation = text.clone();
                column.is_nondeterministic = kind == "nondeterministic";
            }
            "differs" => column.differs_by_partition = true,
            "parsed" => column.is_parsed_by_index = true,
            "default" => column.constant_defaults.extend(text.clone()),
            "virtual" => column.virtual_expression = text.clone(),
            "may lack" => column.may_lack_value = true,
            "minds null" | "nulls" | "some nulls" => column.may_refuse_null = true,
            _ => {}
        }
    }
    let name = text.unwrap_or_default();
    match kind {
        "collated" | "nondeterministic" | "differs" | "virtual" | "may lack" | "minds null"
        | "default" | "parsed" => {}
        "guarded" => table.is_guarded = true,
        "hypertable" => table.is_hypertable = true,
        "nulls" | "some nulls" => table.nulls_not_distinct.push((columns, kind == "nulls")),
        "update hook" => table.update_hooks.push((name, columns)),
        "shared" => table.shared_parts.push(name),
        "unidentified" => table.unidentified_parts.push(name),
        "filtered" => table.filtered_parts.push((name, columns.concat())),
        "partly published" => table.partly_published.push((name, columns.concat())),
        _ => table.obstacles.push(obstacle(kind, &name)),
    }
}

/// Batches name rows by their physical address. In these tables it is missing, or several rows share it.
fn obstacle(kind: &str, name: &str) -> (String, &'static str) {
    const IGNORE: &str = "move its rows to a plain table, or list it under `ignore`";
    match kind {
        "foreign" => (
            format!("has the foreign table {name} as a part, whose rows Lapse can't tell apart"),
            "detach that part, and run another Lapse where its rows are",
        ),
        "stored" => (format!("is stored by the access method {name}"), IGNORE),
        "compressed" => (
            "is compressed by TimescaleDB, which leaves its rows no address".to_owned(),
            "decompress it and turn compression off, or list it under `ignore`",
        ),
        "distributed" => ("is distributed by Citus".to_owned(), IGNORE),
        "temporal" => (
            format!(
                "is the target of the temporal foreign key {name}, whose PERIOD no link can follow"
            ),
            "use a foreign key without PERIOD, or list the table under `ignore`",
        ),
        _ => (
            format!("has {name}, of a kind that this Lapse doesn't know"),
            "upgrade Lapse, or list the table under `ignore`",
        ),
    }
}
