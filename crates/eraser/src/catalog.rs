//! Reads what the database says about the application's tables.

use std::collections::BTreeMap;

use lapse_ledger::{Result, Tx};
use lapse_planner::catalog::{Catalog, Column, ForeignKey, Table};
use sqlx::postgres::types::Oid;
use sqlx::{AssertSqlSafe, FromRow};

/// `member` pairs each table, partition and inheritance child with its root table.
const MEMBERS: &str = "
    WITH RECURSIVE member (oid, root) AS (
        SELECT c.oid, c.oid FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
        WHERE c.relkind IN ('r', 'p')
          AND n.nspname NOT IN ('lapse', 'information_schema') AND n.nspname !~ '^pg_'
          AND NOT EXISTS (SELECT FROM pg_inherits WHERE inhrelid = c.oid)
          AND NOT EXISTS (SELECT FROM pg_depend
                          WHERE classid = 'pg_class'::regclass AND objid = c.oid AND deptype = 'e')
        UNION
        SELECT i.inhrelid, member.root FROM pg_inherits i JOIN member ON member.oid = i.inhparent
    )";

const TABLES: &str = "
    SELECT c.oid, n.nspname::text AS schema, c.relname::text AS name,
           coalesce(array_agg(member.oid) FILTER (WHERE member.oid <> c.oid), '{}') AS partitions,
           has_schema_privilege(n.oid, 'USAGE') AND has_table_privilege(c.oid, 'SELECT') AS may_select,
           has_any_column_privilege(c.oid, 'UPDATE') AS may_update,
           has_table_privilege(c.oid, 'DELETE') AS may_delete,
           has_table_privilege(c.oid, 'TRIGGER') AS may_trigger,
           row_security_active(c.oid) AS hides_rows
    FROM member JOIN pg_class c ON c.oid = member.root JOIN pg_namespace n ON n.oid = c.relnamespace
    GROUP BY c.oid, c.relname, n.oid, n.nspname ORDER BY 2, 3";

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
    WHERE indisunique AND indpred IS NULL AND indexprs IS NULL";

const FOREIGN_KEYS: &str = "
    SELECT k.oid, k.conname::text, coalesce(child.root, k.conrelid), parent.root,
           array_agg(own.attname::text ORDER BY position), array_agg(other.attname::text ORDER BY position),
           bool_and(k.convalidated AND child.oid = child.root
                    AND (SELECT relkind = 'p' OR NOT relhassubclass FROM pg_class WHERE oid = k.conrelid)) IS TRUE
    FROM pg_constraint k
    JOIN member parent ON parent.oid = k.confrelid
    LEFT JOIN member child ON child.oid = k.conrelid
    CROSS JOIN unnest(k.conkey, k.confkey) WITH ORDINALITY pair (own, other, position)
    JOIN pg_attribute own ON own.attrelid = k.conrelid AND own.attnum = pair.own
    JOIN pg_attribute other ON other.attrelid = k.confrelid AND other.attnum = pair.other
    WHERE k.contype = 'f' GROUP BY 1, 2, 3, 4 ORDER BY 1";

#[derive(FromRow)]
struct TableRow {
    oid: Oid,
    schema: String,
    name: String,
    partitions: Vec<Oid>,
    may_select: bool,
    may_update: bool,
    may_delete: bool,
    may_trigger: bool,
    hides_rows: bool,
}

pub async fn read(tx: &mut Tx) -> Result<Catalog> {
    let mut tables: BTreeMap<u32, Table> = BTreeMap::new();
    for row in fetch::<TableRow>(tx, TABLES).await? {
        let table = Table {
            oid: row.oid.0,
            schema: row.schema,
            name: row.name,
            partitions: row.partitions.iter().map(|oid| oid.0).collect(),
            may_select: row.may_select,
            may_update: row.may_update,
            may_delete: row.may_delete,
            may_trigger: row.may_trigger,
            hides_rows: row.hides_rows,
            ..Table::default()
        };
        tables.insert(table.oid, table);
    }
    for row in fetch(tx, COLUMNS).await? {
        let (Oid(table), name, declared_type, base_type, length, not_null, generated) = row;
        let max_chars = Option::<i32>::and_then(length, |length| length.try_into().ok());
        let column = Column { name, declared_type, base_type, max_chars, not_null, generated };
        tables.entry(table).and_modify(|table| table.columns.push(column));
    }
    for (Oid(table), is_primary, columns) in
        fetch::<(_, bool, Vec<String>)>(tx, UNIQUE_INDEXES).await?
    {
        let Some(table) = tables.get_mut(&table) else { continue };
        if is_primary {
            table.primary_key = columns.clone();
        }
        table.unique.push(columns);
    }
    let foreign_key = |(Oid(oid), name, Oid(child), Oid(parent), own, other, is_total): (
        _,
        _,
        _,
        _,
        Vec<_>,
        Vec<_>,
        _,
    )| {
        ForeignKey {
            oid,
            name,
            child,
            parent,
            pairs: own.into_iter().zip(other).collect(),
            is_total,
        }
    };
    let foreign_keys = fetch(tx, FOREIGN_KEYS).await?.into_iter().map(foreign_key).collect();
    let search_path =
        sqlx::query_scalar("SELECT current_schemas(false)::text[]").fetch_one(&mut **tx).await?;
    Ok(Catalog { search_path, tables: tables.into_values().collect(), foreign_keys })
}

async fn fetch<Row>(tx: &mut Tx, query: &'static str) -> Result<Vec<Row>>
where
    Row: for<'r> FromRow<'r, sqlx::postgres::PgRow> + Send + Unpin,
{
    Ok(sqlx::query_as(AssertSqlSafe(format!("{MEMBERS}{query}"))).fetch_all(&mut **tx).await?)
}
