//! Reads the tables, with their columns, indexes and foreign keys.

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hash, Hasher};

use lapse_ledger::{Result, Tx};
use lapse_planner::catalog::{Catalog, Column, ForeignKey, Store, Table, is_utc};
use sqlx::Row;
use sqlx::postgres::types::Oid;

use super::members::{fetch, rows};

const TABLES: &str = "
    SELECT c.oid, n.nspname::text AS schema, c.relname::text AS name,
           coalesce(array_agg(member.oid) FILTER (WHERE member.oid <> c.oid), '{}') AS partitions,
           sum((SELECT relpages FROM pg_class WHERE oid = member.oid))::bigint AS pages,
           has_schema_privilege(n.oid, 'USAGE') AND has_table_privilege(c.oid, 'SELECT') AS may_select,
           has_any_column_privilege(c.oid, 'UPDATE') AS may_update,
           has_table_privilege(c.oid, 'DELETE') AS may_delete,
           has_table_privilege(c.oid, 'TRIGGER') AS may_trigger,
           row_security_active(c.oid) AS hides_rows, c.relkind = 'p' AS is_partitioned
    FROM member JOIN pg_class c ON c.oid = member.root JOIN pg_namespace n ON n.oid = c.relnamespace
    GROUP BY c.oid, c.relname, c.relkind, n.oid, n.nspname ORDER BY 2, 3";

/// `typed` follows domains down to their base type.
const COLUMNS: &str = ",
    typed AS (
        SELECT attrelid, attnum, atttypid AS type, atttypmod AS modifier, attnotnull AS not_null
        FROM pg_attribute JOIN member ON attrelid = member.oid AND member.oid = member.root
        WHERE attnum > 0 AND NOT attisdropped
        UNION ALL
        SELECT attrelid, attnum, t.typbasetype, t.typtypmod, not_null OR t.typnotnull
        FROM typed JOIN pg_type t ON t.oid = typed.type AND t.typtype = 'd'
    )
    SELECT attrelid, a.attname::text, format_type(a.atttypid, a.atttypmod), format_type(t.oid, -1),
           CASE WHEN t.typname IN ('varchar', 'bpchar') AND modifier > 4 THEN modifier - 4 END,
           not_null, a.attgenerated <> '' OR a.attidentity = 'a'
    FROM typed JOIN pg_attribute a USING (attrelid, attnum)
    JOIN pg_type t ON t.oid = typed.type AND t.typtype <> 'd'
    ORDER BY attrelid, attnum";

const UNIQUE_INDEXES: &str = "
    SELECT indrelid, indisprimary,
           ARRAY(SELECT attname::text FROM unnest(indkey) WITH ORDINALITY part (attnum, position)
                 JOIN pg_attribute a ON a.attrelid = indrelid AND a.attnum = part.attnum
                 WHERE position <= indnkeyatts ORDER BY position)
    FROM pg_index JOIN member ON indrelid = member.oid AND member.oid = member.root
    WHERE indisunique AND indpred IS NULL AND indexprs IS NULL AND (indisvalid OR indisprimary)";

/// An exclusion constraint, or an index whose building failed, may refuse a repeated value too.
const OTHER_UNIQUE_INDEXES: &str = "
    SELECT indrelid, indpred IS NULL AND indisunique AND indisvalid,
           ARRAY(SELECT attname::text FROM pg_attribute WHERE attrelid = indrelid AND attnum > 0
                 AND (attnum = ANY(indkey) OR indexprs::text LIKE format('%%:varattno %s %%', attnum)))
    FROM pg_index JOIN member ON indrelid = member.oid AND member.oid = member.root
    WHERE CASE WHEN indisunique THEN indpred IS NOT NULL OR indexprs IS NOT NULL OR NOT indisvalid
               ELSE indisexclusion END";

/// A partial index counts only if all that it leaves out is NULL.
const STORES: &str = "
    SELECT root, format('%s.%I', relnamespace::regnamespace, relname),
           ARRAY(SELECT coalesce(attname::text, pg_get_indexdef(indexrelid, 1, false))
                 FROM pg_index LEFT JOIN pg_attribute ON attrelid = indrelid AND attnum = indkey[0]
                 WHERE indrelid = c.oid AND indisvalid AND (indpred IS NULL OR indpred::text LIKE '{NULLTEST%'))
    FROM member JOIN pg_class c USING (oid) WHERE relkind = 'r' ORDER BY 1, 2";

/// Bit 8 of `tgtype`, and the `ev_type` 4, stand for DELETE.
const DELETE_HOOKS: &str = "
    SELECT root, 'trigger ' || tgname FROM pg_trigger JOIN member ON member.oid = tgrelid
    WHERE tgtype & 8 > 0 AND NOT tgisinternal AND tgenabled <> 'D' AND tgname !~ '^~?lapse_guard_'
    UNION SELECT root, 'rule ' || rulename FROM pg_rewrite JOIN member ON member.oid = ev_class WHERE ev_type = '4'
    ORDER BY 1, 2";

/// `source` follows views down to their tables.
const MATERIALIZED_VIEWS: &str = ",
    source (view, oid) AS (
        SELECT oid, oid FROM pg_class WHERE relkind = 'm'
        UNION
        SELECT view, refobjid FROM source JOIN pg_rewrite r ON ev_class = source.oid AND ev_type = '1'
        JOIN pg_depend ON (classid, objid, refclassid) = ('pg_rewrite'::regclass, r.oid, 'pg_class'::regclass)
    )
    SELECT view::regclass::text, array_remove(array_agg(DISTINCT root), NULL),
       (SELECT has_schema_privilege(relnamespace, 'USAGE') AND has_table_privilege(oid, 'SELECT') FROM pg_class WHERE oid = view)
FROM source LEFT JOIN member USING (oid) GROUP BY view ORDER BY 1";

const FOREIGN_KEYS: &str = "
    SELECT k.oid, k.conname::text AS name, coalesce(child.root, k.conrelid) AS child, parent.root AS parent,
           ARRAY(SELECT attname::text FROM unnest(conkey) WITH ORDINALITY part (attnum, position)
                 JOIN pg_attribute a ON a.attrelid = conrelid AND a.attnum = part.attnum ORDER BY position) AS own,
           ARRAY(SELECT attname::text FROM unnest(confkey) WITH ORDINALITY part (attnum, position)
                 JOIN pg_attribute a ON a.attrelid = confrelid AND a.attnum = part.attnum ORDER BY position) AS other,
           (k.convalidated AND child.oid = child.root
            AND (SELECT relkind = 'p' OR NOT relhassubclass FROM pg_class WHERE oid = k.conrelid)) IS TRUE AS is_total,
           -- A key that is NOT ENFORCED has no triggers, and so no action.
           CASE WHEN EXISTS (SELECT FROM pg_trigger WHERE tgconstraint = k.oid) THEN confdeltype::text ELSE 'a' END AS on_delete
    FROM pg_constraint k
    JOIN member parent ON parent.oid = k.confrelid
    LEFT JOIN member child ON child.oid = k.conrelid
    WHERE k.contype = 'f' ORDER BY 1";

const OUT_OF_REACH: &str = "
    SELECT c.oid, nspname::text, relname::text FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
    WHERE relkind NOT IN ('r', 'p', 'v', 'm', 'i', 'I', 'S', 'c', 't') AND nspname !~ '^pg_'
      AND c.oid NOT IN (SELECT oid FROM member)
      AND NOT EXISTS (SELECT FROM pg_depend WHERE classid = 'pg_class'::regclass AND objid = c.oid AND deptype = 'e')
    ORDER BY 2, 3";

const SEARCH_PATH: &str = "SELECT current_schemas(false)::text[]";
const ROLE: &str = "SELECT current_user::text, ARRAY(SELECT nspname::text FROM pg_namespace WHERE NOT has_schema_privilege(oid, 'USAGE'))";

/// The zones that the application's sessions may start in: those set for its roles, and the default. Lapse's own
/// sessions ask for UTC, which hides the server's setting. `initdb` gives the log the same zone, so that stands in.
const TIME_ZONES: &str = "
    WITH given AS (
        SELECT setdatabase, setrole, substr(setting, 10) AS zone FROM pg_db_role_setting, unnest(setconfig) setting
        WHERE setting ILIKE 'timezone=%' AND setdatabase IN (0, (SELECT oid FROM pg_database WHERE datname = current_database())))
    SELECT ARRAY(SELECT zone FROM given WHERE setrole <> 0) || coalesce(
        (SELECT zone FROM given WHERE setrole = 0 ORDER BY setdatabase DESC LIMIT 1), current_setting('log_timezone'))";

/// The tables are in the order of their oids.
pub(super) async fn read(tx: &mut Tx, is_full: bool) -> Result<Catalog> {
    let mut tables: BTreeMap<u32, Table> = BTreeMap::new();
    for row in rows(tx, TABLES).await? {
        let table = Table {
            oid: row.try_get::<Oid, _>("oid")?.0,
            schema: row.try_get("schema")?,
            name: row.try_get("name")?,
            partitions: row.try_get::<Vec<Oid>, _>("partitions")?.iter().map(|oid| oid.0).collect(),
            pages: row.try_get::<i64, _>("pages")?.clamp(0, u32::MAX.into()) as u32,
            may_select: row.try_get("may_select")?,
            may_update: row.try_get("may_update")?,
            may_delete: row.try_get("may_delete")?,
            may_trigger: row.try_get("may_trigger")?,
            hides_rows: row.try_get("hides_rows")?,
            is_partitioned: row.try_get("is_partitioned")?,
            ..Table::default()
        };
        tables.insert(table.oid, table);
    }
    let mut digest = DefaultHasher::new();
    for row in fetch(tx, COLUMNS).await? {
        let (Oid(table), name, declared_type, base_type, length, not_null, generated) = row;
        let max_chars = Option::<i32>::and_then(length, |length| length.try_into().ok());
        let column = Column {
            name,
            declared_type,
            base_type,
            max_chars,
            not_null,
            generated,
            ..Column::default()
        };
        (table, &column.name, &column.declared_type).hash(&mut digest);
        tables.entry(table).and_modify(|table| table.columns.push(column));
    }
    tx.note_columns(digest.finish()).await?;
    for (Oid(table), is_primary, columns) in
        fetch::<(_, bool, Vec<String>)>(tx, UNIQUE_INDEXES).await?
    {
        let Some(table) = tables.get_mut(&table) else { continue };
        if is_primary {
            table.primary_key = columns.clone();
        }
        table.unique.push(columns);
    }
    for (Oid(table), is_total, columns) in fetch(tx, OTHER_UNIQUE_INDEXES).await? {
        tables.entry(table).and_modify(|table| table.unique_in_part.push((columns, is_total)));
    }
    for (Oid(table), hook) in fetch(tx, DELETE_HOOKS).await? {
        tables.entry(table).and_modify(|table| table.delete_hooks.push(hook));
    }
    let mut catalog = Catalog::default();
    for row in fetch::<(_, _, _, _, Vec<_>, Vec<_>, _, String)>(tx, FOREIGN_KEYS).await? {
        let (Oid(oid), name, Oid(child), Oid(parent), own, other, is_total, on_delete) = row;
        catalog.foreign_keys.push(ForeignKey {
            oid,
            name,
            child,
            parent,
            pairs: own.into_iter().zip(other).collect(),
            is_total,
            cascades: on_delete == "c",
            sets_null: on_delete == "n" || on_delete == "d",
            acts_on_update: false,
        });
    }
    catalog.search_path = sqlx::query_scalar(SEARCH_PATH).fetch_one(&mut **tx).await?;
    let zones: Vec<String> = sqlx::query_scalar(TIME_ZONES).fetch_one(&mut **tx).await?;
    catalog.time_zone = zones.into_iter().rfind(|zone| !is_utc(zone));
    for (name, sources, may_select) in
        fetch::<(String, Vec<Oid>, bool)>(tx, MATERIALIZED_VIEWS).await?
    {
        catalog.closed_views.extend((!may_select).then(|| name.clone()));
        catalog.materialized_views.push((name, sources.iter().map(|oid| oid.0).collect()));
    }
    for (Oid(oid), schema, name) in fetch(tx, OUT_OF_REACH).await? {
        catalog.out_of_reach.push(Table { oid, schema, name, ..Table::default() });
    }
    if is_full {
        for (Oid(table), name, indexes) in fetch(tx, STORES).await? {
            tables.entry(table).and_modify(|table| table.stores.push(Store { name, indexes }));
        }
        (catalog.role, catalog.closed_schemas) = sqlx::query_as(ROLE).fetch_one(&mut **tx).await?;
    }
    Ok(Catalog { tables: tables.into_values().collect(), ..catalog })
}
