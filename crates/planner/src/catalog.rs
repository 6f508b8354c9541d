//! What the database says about the application's tables.

use sha2::{Digest, Sha256};

use crate::sql::{Row, ident, parsed, readable};

#[derive(Clone, Debug, Default)]
pub struct Catalog {
    /// The schemas in which an unqualified name is looked up, in order.
    pub search_path: Vec<String>,
    /// Partitions are folded into their root, here and in the foreign keys.
    pub tables: Vec<Table>,
    pub foreign_keys: Vec<ForeignKey>,
    /// Each materialized view, with the tables that it is made from.
    pub materialized_views: Vec<(String, Vec<u32>)>,
    /// The materialized views that Lapse's role may not read.
    pub closed_views: Vec<String>,
    /// Foreign tables, and relations of a kind that this release doesn't know. Only their names are set.
    pub out_of_reach: Vec<Table>,
    /// The role that read the catalog, and the schemas that it may not use.
    pub role: String,
    pub closed_schemas: Vec<String>,
    /// The publications that take in every new table, and so the ledger's too.
    pub open_publications: Vec<String>,
    /// A zone other than UTC in which the application's sessions may be.
    pub time_zone: Option<String>,
}

#[derive(Clone, Debug, Default)]
pub struct Table {
    pub oid: u32,
    pub schema: String,
    pub name: String,
    pub columns: Vec<Column>,
    pub primary_key: Vec<String>,
    /// The columns of each unique index that covers all rows, the primary key's too.
    pub unique: Vec<Vec<String>>,
    /// The columns that each other unique index reads, with whether it covers all rows.
    pub unique_in_part: Vec<(Vec<String>, bool)>,
    /// The columns of each unique index with NULLS NOT DISTINCT, with whether it covers all rows.
    pub nulls_not_distinct: Vec<(Vec<String>, bool)>,
    pub partitions: Vec<u32>,
    /// The estimated size, including the partitions.
    pub pages: u32,
    /// The table itself or, if it has partitions, those of them that hold rows.
    pub stores: Vec<Store>,
    /// The application's own triggers and rules on DELETE.
    pub delete_hooks: Vec<String>,
    /// The application's own triggers and rules on UPDATE, each with the columns that it mentions.
    pub update_hooks: Vec<(String, Vec<String>)>,
    /// The reasons why no work may touch the table, each with its fix.
    pub obstacles: Vec<(String, &'static str)>,
    /// The tables that inherit from this one and from another.
    pub shared_parts: Vec<String>,
    /// The published parts that have no replica identity, and so take no UPDATE or DELETE.
    pub unidentified_parts: Vec<String>,
    /// Each part whose publication leaves out some of its replica identity, with that publication.
    pub partly_published: Vec<(String, String)>,
    /// Each part whose publication chooses rows by a column outside its replica identity, with that publication.
    pub filtered_parts: Vec<(String, String)>,
    pub may_select: bool,
    pub may_update: bool,
    pub may_delete: bool,
    pub may_trigger: bool,
    /// Whether row-level security applies to Lapse's role.
    pub hides_rows: bool,
    pub is_partitioned: bool,
    /// TimescaleDB keeps its rows in chunks, which take no triggers of their own.
    pub is_hypertable: bool,
    /// Whether the guard's triggers are there, and see every statement that changes its rows.
    pub is_guarded: bool,
}

#[derive(Clone, Debug)]
pub struct Store {
    /// As written in SQL.
    pub name: String,
    /// What each index starts with: a column's name, or an expression.
    pub indexes: Vec<String>,
}

#[derive(Clone, Debug, Default)]
pub struct Column {
    pub name: String,
    /// As SQL, with its length: `character varying(40)`.
    pub declared_type: String,
    /// As SQL, with no domain and no length: `character varying`.
    pub base_type: String,
    pub max_chars: Option<usize>,
    pub not_null: bool,
    /// Its NOT NULL is NOT VALID, so old rows may lack a value.
    pub may_lack_value: bool,
    /// A CHECK constraint or a unique index could refuse a NULL.
    pub may_refuse_null: bool,
    pub generated: bool,
    /// The partitions compute this virtual column in different ways.
    pub differs_by_partition: bool,
    /// The defaults of the table and its parts, as SQL, where they are the same for every row.
    pub constant_defaults: Vec<String>,
    /// An index on a virtual column has to name this expression instead.
    pub virtual_expression: Option<String>,
    /// An index applies an operator to it. So no row has `json` that can't be read.
    pub is_parsed_by_index: bool,
    /// As written in SQL. `None` for the default.
    pub collation: Option<String>,
    /// The collation takes some different texts for equal.
    pub is_nondeterministic: bool,
    /// The zone of a `timestamp` or a `date`, unless that is UTC. Only the policy can say.
    pub time_zone: Option<String>,
}

#[derive(Clone, Debug, Default)]
pub struct ForeignKey {
    pub oid: u32,
    pub name: String,
    pub child: u32,
    pub parent: u32,
    /// Each child column with the parent column that it references.
    pub pairs: Vec<(String, String)>,
    /// Validated, and on the whole table rather than some partitions.
    pub is_total: bool,
    pub cascades: bool,
    pub sets_null: bool,
    /// It has ON UPDATE CASCADE, SET NULL or SET DEFAULT.
    pub acts_on_update: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Integer { bits: u32 },
    Numeric,
    Uuid,
    Text,
    CaselessText,
    Boolean,
    Date,
    Timestamp,
    TimestampTz,
    Other,
}

impl Kind {
    pub fn is_text(self) -> bool {
        matches!(self, Self::Text | Self::CaselessText)
    }

    /// Whether each value has one spelling as text, so that it can serve as an id.
    pub fn can_be_id(self) -> bool {
        self.is_text() || self.is_number() || self == Self::Uuid
    }

    pub fn is_time(self) -> bool {
        matches!(self, Self::Timestamp | Self::TimestampTz | Self::Date)
    }

    /// Whether two values that differ only in letter case are equal.
    pub(crate) fn is_caseless(self) -> bool {
        matches!(self, Self::Uuid | Self::CaselessText)
    }

    pub fn is_number(self) -> bool {
        matches!(self, Self::Integer { .. } | Self::Numeric)
    }
}

impl Column {
    pub fn kind(&self) -> Kind {
        match self.base_type.as_str() {
            "smallint" => Kind::Integer { bits: 16 },
            "integer" => Kind::Integer { bits: 32 },
            "bigint" => Kind::Integer { bits: 64 },
            "numeric" => Kind::Numeric,
            "uuid" => Kind::Uuid,
            "text" | "character varying" | "bpchar" => Kind::Text,
            "boolean" => Kind::Boolean,
            "date" => Kind::Date,
            "timestamp without time zone" => Kind::Timestamp,
            "timestamp with time zone" => Kind::TimestampTz,
            name if name.rsplit('.').next() == Some("citext") => Kind::CaselessText,
            _ => Kind::Other,
        }
    }

    pub(crate) fn always_has_value(&self) -> bool {
        self.not_null && !self.may_lack_value
    }

    pub fn is_json(&self) -> bool {
        ["json", "jsonb"].contains(&self.base_type.as_str())
    }

    /// Whether it is JSON, or a text that may spell some.
    pub(crate) fn may_have_paths(&self) -> bool {
        self.is_json() || self.kind().is_text()
    }

    /// The JSON in this column of the row, in a form that every operator takes. An index serves only the bare column.
    pub fn json(&self, row: Row) -> String {
        let value = row.column(&self.name);
        match self.base_type.as_str() {
            "json" if !self.is_parsed_by_index => readable(&value),
            _ if self.kind().is_text() => parsed(&value),
            _ => value,
        }
    }

    /// Its value in the row as `jsonb`, whatever its type.
    pub fn to_jsonb(&self, row: Row) -> String {
        let value = row.column(&self.name);
        let postgis = self
            .base_type
            .strip_suffix("geometry")
            .filter(|schema| schema.is_empty() || schema.ends_with('.'));
        if let Some(schema) = postgis {
            // PostGIS converts to GeoJSON, and fails on the shapes which that lacks.
            let text = format!("{schema}st_asewkt({value})");
            format!(
                "CASE WHEN {text} ~ 'CURVE|CIRCULAR|SURFACE' THEN to_jsonb({text}) ELSE to_jsonb({value}) END"
            )
        } else if self.kind() == Kind::Other && self.base_type != "jsonb" {
            format!("{}::jsonb", readable(&format!("to_json({value})")))
        } else {
            format!("to_jsonb({value})")
        }
    }

    /// Whether it is a large object, or an array of them.
    pub fn is_large_object(&self) -> bool {
        self.base_type.trim_end_matches("[]") == "oid"
    }

    /// For an array: a column of the same name with one of its elements.
    pub fn element(&self) -> Option<Self> {
        let base_type = self.base_type.strip_suffix("[]")?.to_owned();
        Some(Self { declared_type: base_type.clone(), base_type, ..self.clone() })
    }

    /// Whether it is text, an array of text, or JSON.
    pub fn holds_text(&self) -> bool {
        self.kind().is_text() || self.is_text_array() || self.is_json()
    }

    pub fn is_text_array(&self) -> bool {
        ["text[]", "character varying[]"].contains(&self.base_type.as_str())
    }
}

impl Table {
    pub fn column(&self, name: &str) -> Option<&Column> {
        self.columns.iter().find(|column| column.name == name)
    }

    /// The time at which a row was written, under any of the names that frameworks give it.
    pub fn creation_time(&self) -> Option<&Column> {
        const NAMES: [&str; 7] = [
            "createdat",
            "created",
            "createdon",
            "insertedat",
            "datecreated",
            "datejoined",
            "createddate",
        ];
        // A date can't tell which side of a request a row of that day is on.
        let times = self
            .columns
            .iter()
            .filter(|own| matches!(own.kind(), Kind::Timestamp | Kind::TimestampTz));
        let is_called = |own: &Column, name| own.name.replace('_', "").eq_ignore_ascii_case(name);
        NAMES.into_iter().find_map(|name| times.clone().find(|own| is_called(own, name)))
    }

    /// A flag whose name can only mean a legal hold.
    pub fn legal_hold_flag(&self) -> Option<&Column> {
        const NAMES: [&str; 6] = [
            "legalhold",
            "litigationhold",
            "retentionhold",
            "preservationhold",
            "compliancehold",
            "donotdelete",
        ];
        self.columns.iter().filter(|own| own.kind() == Kind::Boolean && !own.generated).find(
            |own| {
                let name = own.name.replace('_', "").to_lowercase();
                NAMES.iter().any(|known| name.ends_with(known))
            },
        )
    }

    pub fn with_partitions(&self) -> Vec<u32> {
        [&[self.oid], &self.partitions[..]].concat()
    }

    /// The columns of every unique index, each with whether it covers all rows.
    pub fn unique_indexes(&self) -> impl Iterator<Item = (&Vec<String>, bool)> {
        let others = self.unique_in_part.iter().map(|(columns, is_total)| (columns, *is_total));
        self.unique.iter().map(|columns| (columns, true)).chain(others)
    }

    /// The quoted, schema-qualified name.
    pub fn sql(&self) -> String {
        format!("{}.{}", ident(&self.schema), ident(&self.name))
    }

    /// A name for its guard that survives a dump and a restore, and fits in 63 bytes.
    pub(crate) fn guard_name(&self) -> String {
        let digest = Sha256::digest(self.sql());
        format!("guard_{}", String::from_iter(digest[..8].iter().map(|byte| format!("{byte:02x}"))))
    }

    /// The name as a person would write it in SQL.
    pub fn label(&self) -> String {
        format!("{}.{}", label_part(&self.schema), label_part(&self.name))
    }
}

fn label_part(name: &str) -> String {
    match name.chars().all(|c| c.is_ascii_lowercase() || c.is_ascii_digit() || c == '_') {
        true => name.to_owned(),
        false => format!("\"{}\"", name.replace('"', "\"\"")),
    }
}

impl ForeignKey {
    pub fn has_column(&self, name: &str) -> bool {
        self.pairs.iter().any(|(own, _)| own == name)
    }

    pub fn refers_to(&self, name: &str) -> bool {
        self.pairs.iter().any(|(_, other)| other == name)
    }
}

impl Catalog {
    pub fn keys_between(&self, child: &Table, parent: &Table) -> impl Iterator<Item = &ForeignKey> {
        self.foreign_keys.iter().filter(|key| key.child == child.oid && key.parent == parent.oid)
    }

    /// Finds a table by its name as written in SQL.
    pub fn table(&self, written: &str) -> Option<&Table> {
        self.find(&self.tables, written)
    }

    pub fn table_out_of_reach(&self, written: &str) -> Option<&Table> {
        self.find(&self.out_of_reach, written)
    }

    fn find<'t>(&self, tables: &'t [Table], written: &str) -> Option<&'t Table> {
        let find = |schema: &str, name: &str| {
            tables.iter().find(|table| table.name == name && table.schema == schema)
        };
        match split_name(written)?.as_slice() {
            [name] => self.search_path.iter().find_map(|schema| find(schema, name)),
            [schema, name] => find(schema, name),
            _ => None,
        }
    }

    /// The table's label, without a schema that the search path supplies.
    pub fn short_name(&self, table: &Table) -> String {
        let name = label_part(&table.name);
        let found = self.table(&name).or(self.table_out_of_reach(&name));
        if found.is_some_and(|found| found.oid == table.oid) { name } else { table.label() }
    }

    /// Whether the table exists, and has the column if one is given.
    pub fn has(&self, table: &str, column: Option<&str>) -> bool {
        let table = self.table(table).or(self.table_out_of_reach(table));
        table.is_some_and(|table| column.is_none_or(|name| table.column(name).is_some()))
    }

    pub fn table_by_oid(&self, oid: u32) -> Option<&Table> {
        self.tables.iter().find(|table| table.oid == oid)
    }
}

pub fn is_utc(zone: &str) -> bool {
    let name = zone.to_ascii_lowercase();
    let name = name.trim_start_matches("etc/").trim_end_matches('0').trim_end_matches(['+', '-']);
    ["utc", "uct", "gmt", "zulu", "universal", "greenwich"].contains(&name)
}

/// Splits at dots, folding to lower case outside double quotes.
fn split_name(written: &str) -> Option<Vec<String>> {
    let mut parts = vec![String::new()];
    let mut quoted = false;
    let mut chars = written.trim().chars().peekable();
    while let Some(c) = chars.next() {
        match c {
            '"' if quoted && chars.next_if_eq(&'"').is_some() => parts.last_mut()?.push('"'),
            '"' => quoted = !quoted,
            '.' if !quoted => parts.push(String::new()),
            _ => parts.last_mut()?.push(if quoted { c } else { c.to_ascii_lowercase() }),
        }
    }
    (!quoted).then_some(parts)
}
