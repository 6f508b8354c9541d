//! Everything that holds rows, whatever a policy says about it.

use lapse_ledger::{Result, Tx};
use sqlx::postgres::types::Oid;

use super::needles::Needles;

/// A table is read together with its parts, so those list only the columns that they add. Of types, only those
/// that can't hold text are left out. `$1` and `$2` ask for numbers, which may be phones, and for uuids. An extension's own
/// tables count only if they may be read.
const RELATIONS: &str = "
    SELECT c.oid, c.oid::regclass::text AS name, format('%I.%I', nspname, relname) AS sql, relkind::text AS kind,
       ARRAY(WITH RECURSIVE part (oid) AS (SELECT c.oid UNION SELECT inhrelid FROM pg_inherits JOIN part ON inhparent = part.oid)
             TABLE part) AS parts,
           array_agg(attname::text ORDER BY attnum) AS columns, array_agg(quote_ident(attname) ORDER BY attnum) AS quoted,
           array_agg(coalesce(base.typname, t.typname)::text ORDER BY attnum) AS types,
           (SELECT quote_ident(k.attname) FROM pg_index JOIN pg_attribute k ON (k.attrelid, k.attnum) = (indrelid, indkey[0])
            WHERE indrelid = c.oid AND indisprimary AND indnkeyatts = 1) AS key
    FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
    JOIN pg_attribute ON attrelid = c.oid AND attnum > 0 AND NOT attisdropped AND attinhcount = 0
    JOIN pg_type t ON t.oid = atttypid LEFT JOIN pg_type base ON base.oid = t.typbasetype LEFT JOIN pg_type item ON item.oid = t.typelem
    WHERE relkind NOT IN ('v', 'i', 'I', 'S', 'c', 't') AND relispopulated AND nspname NOT IN ('lapse', 'information_schema') AND nspname !~ '^(pg|_timescaledb)_'
  AND (has_table_privilege(c.oid, 'SELECT') AND has_schema_privilege(n.oid, 'USAGE') OR NOT EXISTS (
      SELECT FROM pg_depend WHERE classid = 'pg_class'::regclass AND objid = c.oid AND deptype = 'e'))
      AND CASE WHEN coalesce(item.typcategory, t.typcategory) IN ('B', 'D', 'E', 'G', 'R', 'T', 'V') THEN false
               WHEN coalesce(item.typcategory, t.typcategory) = 'N' THEN $1 AND attname ~* 'phone|mobile|fax|tel|msisdn|number'
               WHEN 'uuid' IN (t.typname, base.typname, item.typname) THEN $2
               ELSE t.typname NOT IN ('vector', 'halfvec') END
    GROUP BY c.oid, nspname, relname, relkind ORDER BY 2";

#[derive(Clone, Debug, sqlx::FromRow)]
pub struct Relation {
    oid: Oid,
    /// As a person would write it in SQL.
    pub name: String,
    pub(crate) sql: String,
    kind: String,
    /// The table itself, with its partitions and inheritance children.
    parts: Vec<Oid>,
    pub(super) columns: Vec<String>,
    pub(super) quoted: Vec<String>,
    pub(super) types: Vec<String>,
    /// The primary key, as written in SQL, if it is one column.
    pub(super) key: Option<String>,
}

impl Relation {
    pub fn oid(&self) -> u32 {
        self.oid.0
    }

    pub fn is_view(&self) -> bool {
        self.kind == "m"
    }

    /// For each, the pages of its longest part and of all its parts. `None` if a part is on another server.
    pub async fn pages(tx: &mut Tx, all: &[Self]) -> Result<Vec<Option<(i64, i64)>>> {
        let parts = all
            .iter()
            .zip(0_i32..)
            .flat_map(|(own, place)| own.parts.iter().map(move |part| (place, *part)));
        let (places, parts): (Vec<_>, Vec<_>) = parts.unzip();
        let query = sqlx::query_as(
            "SELECT bool_and(relkind IN ('r', 'p', 'm')) IS NOT FALSE, coalesce(max(pages), 0), coalesce(sum(pages), 0)::bigint
             FROM unnest($1::integer[], $2::oid[]) part (place, oid) LEFT JOIN pg_class USING (oid),
                  LATERAL (SELECT pg_relation_size(oid) / current_setting('block_size')::bigint) size (pages)
             GROUP BY place ORDER BY place",
        );
        let sizes: Vec<(bool, i64, i64)> =
            query.bind(places).bind(parts).fetch_all(&mut **tx).await?;
        Ok(sizes
            .into_iter()
            .map(|(is_here, longest, all)| is_here.then_some((longest, all)))
            .collect())
    }

    /// False if its rows are on another server, or it is of an unknown kind.
    pub(super) fn is_here(&self) -> bool {
        ["r", "p", "m"].contains(&self.kind.as_str())
    }
}

/// Lists the relations with a column that could have one of the values.
pub async fn relations(tx: &mut Tx, needles: &Needles) -> Result<Vec<Relation>> {
    let query = sqlx::query_as(RELATIONS).bind(needles.has_numbers()).bind(needles.has_uuids());
    Ok(query.fetch_all(&mut **tx).await?)
}
