//! The ids by which events and the ledger name rows.

use std::fmt::Display;

use lapse_events::{Id, SubjectKind};

use crate::catalog::{Column, Kind};
use crate::sql::{Cond, Ids, ROW, Row, Statement};

/// The one column by which events name a dataset's rows.
///
/// It binds apart from the rest of the policy, so a hold is recorded even while another table has
/// drifted.
#[derive(Clone, Debug)]
pub struct Key {
    pub(crate) table: String,
    pub(crate) column: Column,
}

impl Key {
    pub(crate) fn new(table: String, columns: &[Column]) -> Option<Self> {
        let [column] = columns else { return None };
        column.kind().can_be_id().then(|| Self { table, column: column.clone() })
    }

    /// The table as written in SQL.
    pub fn table(&self) -> &str {
        &self.table
    }

    pub fn is_same_column(&self, other: &Self) -> bool {
        self.table == other.table && self.column.name == other.column.name
    }

    /// The family of the key's type. A change of type within a family leaves each id spelt and compared as it was.
    pub(crate) fn family(&self) -> &'static str {
        match self.column.kind() {
            Kind::Uuid => "uuids",
            Kind::CaselessText => "caseless text",
            Kind::Text => "text",
            _ => "numbers",
        }
    }

    /// The one spelling of `id` that the ledger keeps, or what is wrong with it.
    pub fn canonical(&self, id: &Id) -> Result<String, String> {
        let text = id.as_str();
        let canonical = match self.column.kind() {
            Kind::Integer { bits } => {
                let limit = 1_i128 << (bits - 1);
                let number = text.parse::<i128>().ok().filter(|n| (-limit..limit).contains(n));
                number.map(|number| number.to_string())
            }
            Kind::Numeric => text.parse::<i128>().ok().map(|number| number.to_string()),
            Kind::Uuid => uuid::Uuid::try_parse(text).ok().map(|uuid| uuid.to_string()),
            // Only the database knows how it folds other letters: see `respelling`.
            Kind::CaselessText => Some(text.to_ascii_lowercase()),
            _ if self.column.base_type == "bpchar" => Some(text.trim_end_matches(' ').to_owned()),
            _ => Some(text.to_owned()),
        };
        let Column { name, declared_type, .. } = &self.column;
        canonical
            .ok_or_else(|| format!("not a valid {declared_type}, the type of the column `{name}`"))
    }

    /// Whether an id that the ledger has could name a row. The column's type may have changed since.
    pub fn fits(&self, id: &str) -> bool {
        Id::new(id).is_ok_and(|given| self.canonical(&given).as_deref() == Ok(id))
    }

    /// Selects those of `$ids` that name a row.
    pub fn existing(&self) -> Statement {
        let Self { table, column, .. } = self;
        Statement(format!(
            "SELECT given.id FROM unnest({Ids}) given (id)\n\
             WHERE EXISTS (SELECT FROM {table} {ROW} WHERE {} = given.id::{})",
            ROW.column(&column.name),
            column.base_type
        ))
    }

    /// If only the database can tell that two ids are equal, this selects each of `$ids` with the spelling that the
    /// ledger keeps. That is its row's spelling, or else that of an earlier request.
    pub fn respelling(&self) -> Option<Statement> {
        let (own, table) = (self.of_row(ROW), &self.table);
        let spelling = match &self.column.collation {
            _ if self.column.kind() == Kind::CaselessText => "lower(given.id)".to_owned(),
            Some(collation) if self.column.is_nondeterministic => format!(
                "coalesce((SELECT {} FROM {table} {ROW} WHERE {} LIMIT 1),\n\
                 (SELECT min(s.id) FROM lapse.subjects s WHERE s.id = given.id COLLATE {collation}) COLLATE {collation},\n\
                 given.id)",
                own.text,
                self.names(ROW, "given.id")
            ),
            _ => return None,
        };
        Some(Statement(format!("SELECT given.id, {spelling} FROM unnest({Ids}) given (id)")))
    }

    /// Whether the row has this id of the ledger's, in a way that the key's index can serve.
    pub fn names(&self, row: Row, id: &str) -> Cond {
        self.compared(row, "=", id)
    }

    /// The same for an id that may be of the key's earlier type, and then names no row.
    pub(crate) fn may_name(&self, row: Row, id: &str) -> Cond {
        let (form, type_name) = match self.column.kind() {
            Kind::Uuid => ("^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$", "uuid"),
            Kind::Integer { .. } => ("^-?([0-9]{1,18}|[0-8][0-9]{18}|9[01][0-9]{17})$", "bigint"),
            Kind::Numeric => ("^-?[0-9]+$", "numeric"),
            _ => return self.names(row, id),
        };
        let column = row.column(&self.column.name);
        Cond::Sql(format!(
            "{column} = CASE WHEN {id} COLLATE \"C\" ~ '{form}' THEN {id}::{type_name} END"
        ))
    }

    pub(crate) fn compared(&self, row: Row, operator: &str, id: &str) -> Cond {
        let collate = match &self.column.collation {
            Some(collation) => format!(" COLLATE {collation}"),
            None if self.column.kind().is_text() => " COLLATE \"default\"".to_owned(),
            None => String::new(),
        };
        let Column { name, base_type, .. } = &self.column;
        Cond::Sql(format!("{} {operator} {id}::{base_type}{collate}", row.column(name)))
    }

    pub(crate) fn of_row(&self, row: Row) -> IdValue {
        let id = IdValue::new(row.column(&self.column.name), &self.column, &self.column);
        match &self.column.collation {
            Some(collation) if self.column.is_nondeterministic => id.collated(collation),
            _ => id,
        }
    }
}

/// Casts an array. PostgreSQL would cast one that a subquery gives anew for each row.
pub(super) fn cast_once(array: impl Display, type_name: &str) -> String {
    match format!("{array}::{type_name}") {
        cast if cast.starts_with("ARRAY(") => format!("(SELECT {cast})::{type_name}"),
        cast => cast,
    }
}

/// An expression that holds an id, with the type that ids are cast to for comparing with it.
#[derive(Clone)]
pub struct IdValue {
    pub(crate) sql: String,
    pub(crate) type_name: String,
    /// The id as the ledger spells it, unless it [has other spellings](Self::has_other_spellings).
    pub text: String,
    /// Where this fails, the expression holds no such id.
    applies: Cond,
    /// It is a uuid, and the ledger has the id as some text that spells one.
    is_parsed: bool,
    is_collated: bool,
}

impl IdValue {
    /// `sql` reads the column `holder`, which holds values of `key`.
    pub(crate) fn new(sql: String, holder: &Column, key: &Column) -> Self {
        let text = match (holder.kind(), key.kind()) {
            (_, Kind::CaselessText) => format!("lower({sql}::text)"),
            (Kind::Numeric, kind) if kind.is_number() => format!("trim_scale({sql})::text"),
            _ => format!("{sql}::text"),
        };
        Self::typed(sql, &key.base_type, text)
    }

    fn typed(sql: String, type_name: &str, text: String) -> Self {
        let type_name = type_name.to_owned();
        Self { sql, type_name, text, applies: Cond::TRUE, is_parsed: false, is_collated: false }
    }

    pub(crate) fn of_text(sql: String) -> Self {
        Self::typed(sql.clone(), "text", sql)
    }

    pub(crate) fn compared_as(self, type_name: &str) -> Self {
        Self { type_name: type_name.to_owned(), ..self }
    }

    pub(crate) fn parsed(self) -> Self {
        Self { is_parsed: true, ..self.compared_as("uuid") }
    }

    pub(crate) fn collated(self, collation: &str) -> Self {
        let [sql, text] = [&self.sql, &self.text].map(|sql| format!("({sql} COLLATE {collation})"));
        Self { sql, text, is_collated: true, ..self }
    }

    /// Whether it can equal an id that is spelt otherwise.
    pub(crate) fn has_other_spellings(&self) -> bool {
        self.is_parsed || self.is_collated
    }

    /// The id as it is spelt in `$ids`.
    pub(crate) fn as_given(&self) -> String {
        if !self.has_other_spellings() {
            return self.text.clone();
        }
        let is_it = self.is("given.id");
        format!("(SELECT min(given.id) FROM unnest({Ids}) given (id) WHERE {is_it})")
    }

    pub(crate) fn only_if(self, applies: Cond) -> Self {
        if applies == Cond::TRUE {
            return self;
        }
        let text = format!("CASE WHEN {applies} THEN {} END", self.text);
        Self { text, applies: self.applies.clone().and(applies), ..self }
    }

    /// The key's value, or an id of the ledger's, in the type of this expression.
    pub(crate) fn cast(&self, id: &str) -> String {
        if !self.is_parsed {
            return format!("{id}::{}", self.type_name);
        }
        let uuid = "^([0-9a-f]{4}-?){7}[0-9a-f]{4}$";
        format!("CASE WHEN {id} COLLATE \"C\" ~* '{uuid}' THEN {id}::text::uuid END")
    }

    /// An id of the ledger's, as text that can be compared with `text`.
    pub(crate) fn spelt(&self, id: &str) -> String {
        if self.is_parsed { format!("({})::text", self.cast(id)) } else { id.to_owned() }
    }

    /// Whether this is the ledger's `id`, which may be of any type.
    pub(crate) fn is(&self, id: &str) -> Cond {
        Cond::Sql(format!("{} = {}", self.spelt(id), self.text))
    }

    /// `comparison` is like `= ANY(...)`.
    pub(crate) fn test(&self, comparison: &str) -> Cond {
        Cond::Sql(format!("{} {comparison}", self.sql)).and(self.applies.clone())
    }

    /// `ids` is an array of text.
    pub fn is_among(&self, ids: impl Display) -> Cond {
        let parsed = self.cast("given.id");
        self.test(&match self.is_parsed {
            true => format!("= ANY(ARRAY(SELECT {parsed} FROM unnest({ids}) given (id)))"),
            false => format!("= ANY({})", cast_once(ids, &format!("{}[]", self.type_name))),
        })
    }

    /// Whether there is an id, and it doesn't pass the test.
    pub fn fails(&self, test: &dyn Fn(IdValue) -> Cond) -> Cond {
        let bare = Self { applies: Cond::TRUE, ..self.clone() };
        self.test("IS NOT NULL").and(test(bare).not())
    }

    /// Whether this is the id of that row of `lapse.subjects`.
    pub(crate) fn is_subject(&self, subject: Row) -> Cond {
        // The column's own collation must not meet the ledger's.
        let collate = if self.is_collated { "" } else { " COLLATE \"C\"" };
        Cond::Sql(format!("{} = ({}){collate}", self.spelt(&format!("{subject}.id")), self.text))
    }

    /// Whether the ledger has this subject's erasure as begun, and its row as still there.
    pub(crate) fn is_being_erased(&self, kind: SubjectKind) -> Cond {
        let is_it = self.is_subject(Row::Named("s"));
        let is_going = format!(
            "s.kind = '{kind}' AND (s.state IN ('erasing', 'deferred') OR s.has_shell) AND s.gone_at IS NULL"
        );
        Cond::exists("lapse.subjects", Row::Named("s"), Cond::Sql(is_going).and(is_it))
    }
}
