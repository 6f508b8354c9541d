//! How a child row names its parent.

use lapse_policy::{Constant, Extract, OnDelete};

use super::assignment::{Assignment, JsonPath, all_in_place};
use super::dataset::DatasetId;
use super::key::IdValue;
use crate::catalog::{Column, ForeignKey, Kind};
use crate::sql::{Cond, ROW, Row, joined, literal};

#[derive(Clone, Debug)]
pub struct Link {
    pub child: DatasetId,
    pub parent: DatasetId,
    /// Its place among the child's links in the policy, where an earlier one may have failed to resolve.
    pub index: usize,
    pub on_delete: OnDelete,
    pub on_leave: Option<OnDelete>,
    pub pairs: Vec<Pair>,
    /// The link exists only in rows that have these values.
    pub when: Vec<Assignment>,
    /// Only in a link for *strays*, which Lapse adds for the rows of a foreign key that none of these `when`s covers.
    pub unless: Vec<Vec<Assignment>>,
    /// Where the column is a list: the link of one element, from the row [`super::LISTED`].
    pub element: Option<Box<Link>>,
    pub owns_parent: bool,
    pub is_optional: bool,
    pub extract: Option<Extract>,
    pub ignore_case: bool,
    pub ghost: Option<Constant>,
    /// The parent's column that counts these children.
    pub counter: Option<String>,
    /// Whether a protected child keeps its parent whole.
    pub pins: bool,
    /// The parent's table as written in SQL, if no foreign key keeps a value from naming no row.
    pub(crate) unchecked_parent: Option<String>,
    /// Whether the child's one column holds the parent's id, which saves looking the parent up and
    /// works when the parent is gone.
    pub holds_id: bool,
    /// Whether a foreign key keeps every row from outliving its parent.
    pub is_enforced: bool,
}

#[derive(Clone, Debug)]
pub struct Pair {
    pub child: Column,
    pub path: Option<JsonPath>,
    pub parent: Column,
    /// The parent's collation as written in SQL, if the child's would compare differently.
    pub(crate) collation: Option<String>,
    pub(crate) secret: Option<SecretDigest>,
}

/// Describes a link by a value that revoking or disabling overwrites before the children have gone, such as a token. The
/// link goes by the value's digest, which `lapse.cut_links` keeps.
#[derive(Clone, Debug)]
pub(crate) struct SecretDigest {
    pub(crate) dataset: String,
    pub(crate) key: Vec<String>,
    pub(crate) ignores_case: bool,
}

impl SecretDigest {
    /// The row's key in `lapse.cut_links`.
    pub(crate) fn place(&self, column: &Column, row: Row) -> String {
        let key = joined(self.key.iter().map(|name| row.column(name)), ", ");
        format!("{}, {}, ROW({key})::text", literal(&self.dataset), literal(&column.name))
    }

    /// What the column has now, as a value that is never NULL.
    pub(crate) fn written(column: &Column, row: Row) -> String {
        format!("md5(ROW({})::text)", row.column(&column.name))
    }

    /// The digest of the value that the children have.
    pub(crate) fn recalled(&self, column: &Column, row: Row) -> String {
        format!(
            "coalesce((SELECT cut.digest FROM lapse.cut_links cut\n\
             WHERE (cut.dataset, cut.column_name, cut.row_id, cut.written) = ({}, {})), {})",
            self.place(column, row),
            Self::written(column, row),
            self.digest(&row.column(&column.name))
        )
    }

    fn digest(&self, value: &str) -> String {
        match self.ignores_case {
            true => format!("md5(lower({value}::text))"),
            false => format!("md5({value}::text)"),
        }
    }
}

impl Link {
    pub fn columns(&self) -> Vec<&str> {
        self.pairs.iter().map(|pair| pair.child.name.as_str()).collect()
    }

    pub fn has_column(&self, name: &str) -> bool {
        self.pairs.iter().any(|pair| pair.child.name == name)
    }

    pub(crate) fn refers_to(&self, name: &str) -> bool {
        self.pairs.iter().any(|pair| pair.parent.name == name)
    }

    pub fn is_ever_cleared(&self) -> bool {
        !self.on_delete.owns() || self.on_leave.is_some_and(|how| !how.owns())
    }

    pub fn is_for_strays(&self) -> bool {
        !self.unless.is_empty()
    }

    /// Whether both read one parent's id from the same place, whatever their `when`.
    pub fn reads_like(&self, other: &Self) -> bool {
        let places = |link: &Self| Vec::from_iter(link.pairs.iter().map(|pair| pair.read(ROW)));
        self.parent == other.parent && places(self) == places(other)
    }

    pub fn without_when(&self) -> Self {
        Self { when: Vec::new(), ..self.clone() }
    }

    pub fn is_conditional(&self) -> bool {
        !self.when.is_empty() || self.is_for_strays()
    }

    /// Whether the row is of those that have the link.
    pub fn applies(&self, child: Row) -> Cond {
        let is_covered = Cond::any(self.unless.iter().map(|when| all_in_place(when, child)));
        all_in_place(&self.when, child).and(is_covered.not())
    }

    pub fn joins(&self, child: Row, parent: Row) -> Cond {
        if self.is_plain_array() {
            let id = parent.column(&self.pairs[0].parent.name);
            return self.overlaps(child, format!("ARRAY[{id}]"));
        } else if self.element.is_some() {
            let is_listed = self.for_any(child, |element, row| element.joins(row, parent));
            return self.may_list(child, parent).and(is_listed);
        }
        let equal = self.pairs.iter().map(|pair| {
            let own = self.compared(pair, child);
            if let Some(secret) = &pair.secret {
                return Cond::Sql(format!("{own} = {}", secret.recalled(&pair.parent, parent)));
            }
            let (_, parent) = pair.sides(child, parent);
            Cond::Sql(match self.ignore_case {
                true => format!("{own} = lower({parent}::text)"),
                false => format!("{own} = {parent}"),
            })
        });
        Cond::all(equal).and(self.applies(child))
    }

    /// The child's side of one comparison.
    pub fn compared(&self, pair: &Pair, child: Row) -> String {
        if let Some(secret) = &pair.secret {
            return secret.digest(&pair.read(child));
        }
        let value = pair.child_value(child).sql;
        if self.ignore_case { format!("lower({value}::text)") } else { value }
    }

    /// Whether the child spells the value just as this parent does.
    pub(crate) fn joins_exactly(&self, child: Row, parent: Row) -> Cond {
        Cond::all(self.pairs.iter().map(|pair| {
            let (own, other) = (pair.read(child), parent.column(&pair.parent.name));
            Cond::Sql(format!("{own}::text = {other}::text COLLATE \"C\""))
        }))
    }

    /// Whether the child names a parent at all.
    pub fn is_set(&self, child: Row) -> Cond {
        self.for_any(child, |link, row| {
            let is_set = |pair: &Pair| Cond::Sql(format!("{} IS NOT NULL", pair.read(row)));
            let has_values = Cond::all(link.pairs.iter().map(is_set));
            has_values.and(link.applies(row)).and(link.names_nobody(row).not())
        })
    }

    /// Whether the ghost needs a row: a foreign key demands one, or a new row could get its id.
    pub fn needs_ghost_row(&self) -> bool {
        self.unchecked_parent.is_none()
            || match self.ghost.as_ref().map(Constant::to_string) {
                Some(id) => {
                    !(id.chars().all(|c| "0-".contains(c))
                        || id.parse::<i64>().is_ok_and(i64::is_negative))
                }
                None => false,
            }
    }

    /// Whether the child has 0 or the ghost, and no parent has that id. Applications write those for "none".
    pub(crate) fn names_nobody(&self, child: Row) -> Cond {
        let (Some(table), [pair]) = (&self.unchecked_parent, &self.pairs[..]) else {
            return Cond::FALSE;
        };
        let zero = pair.parent.kind().is_number().then(|| "0".to_owned());
        let ghost =
            self.ghost.as_ref().map(Constant::to_string).filter(|id| Some(id) != zero.as_ref());
        Cond::any(zero.into_iter().chain(ghost).map(|id| {
            let (id, parent) = (literal(&id), Row::Named("lapse_none"));
            let has_row = format!(
                "SELECT FROM {table} {parent} WHERE {} = {id}",
                parent.column(&pair.parent.name)
            );
            Cond::Sql(format!("({} = {id} AND NOT EXISTS ({has_row}))", pair.read(child)))
        }))
    }

    /// The parent's id, read from the child.
    pub fn parent_id(&self, child: Row) -> Option<IdValue> {
        let id = self.pairs.first().filter(|_| self.holds_id)?.child_value(child);
        Some(id.only_if(self.applies(child)))
    }

    /// Whether no row has both links, since they are for different types.
    pub(crate) fn excludes(&self, other: &Self) -> bool {
        let leaves_out = |strays: &Self, link: &Self| {
            strays.unless.iter().any(|when| all_in_place(when, ROW) == link.applies(ROW))
        };
        self.when.iter().any(|own| other.when.iter().any(|other| own.contradicts(other)))
            || leaves_out(self, other)
            || leaves_out(other, self)
    }

    /// Whether it finds every child that a foreign key on its columns would.
    pub fn is_plain(&self) -> bool {
        !self.is_conditional()
            && self.element.is_none()
            && self.pairs.iter().all(|pair| pair.path.is_none())
    }

    /// Whether it goes by some of the key's columns, and so finds each of the key's children that it applies to.
    pub(crate) fn follows(&self, key: &ForeignKey) -> bool {
        let is_in_key = |pair: &Pair| key.pairs.contains(&pair.names());
        self.pairs.iter().all(|pair| pair.path.is_none() && is_in_key(pair))
    }
}

impl Pair {
    /// A pair of two columns that no link joins. `None` if they can't be compared.
    pub fn supposed(child: &Column, parent: &Column) -> Option<Self> {
        let (child, parent) = (child.clone(), parent.clone());
        Some(Self { child, path: None, parent, collation: None, secret: None })
            .filter(Self::is_comparable)
    }

    pub fn read(&self, row: Row) -> String {
        let column = self.child.json(row);
        match &self.path {
            None => row.column(&self.child.name),
            Some(path) if path.is_list() => {
                format!("ARRAY(SELECT lapse.listed({column}::jsonb, {}))", path.sql())
            }
            Some(path) => format!("({column} #>> {})", path.sql()),
        }
    }

    /// The child's value and the parent's, in one type.
    pub fn sides(&self, child: Row, parent: Row) -> (String, String) {
        let (own, other) = (self.child_value(child), parent.column(&self.parent.name));
        let other = if own.type_name == self.parent.base_type { other } else { own.cast(&other) };
        (own.sql, other)
    }

    pub(crate) fn names(&self) -> (String, String) {
        (self.child.name.clone(), self.parent.name.clone())
    }

    fn child_kind(&self) -> Kind {
        if self.path.is_some() { Kind::Text } else { self.child.kind() }
    }

    pub(crate) fn is_comparable(&self) -> bool {
        let (child, parent) = (self.child_kind(), self.parent.kind());
        (self.child.base_type == self.parent.base_type && self.path.is_none())
            || (child.is_number() && parent.is_number())
            || (child.is_text() && parent.can_be_id())
            || (parent.is_text() && child.can_be_id())
    }

    /// Where the types differ, the cast goes towards text, since that can't fail.
    pub(super) fn child_value(&self, row: Row) -> IdValue {
        let (child, parent) = (self.child_kind(), self.parent.kind());
        let (column, parent_type) = (self.read(row), &self.parent.base_type);
        let value = |sql| IdValue::new(sql, &self.child, &self.parent);
        let id = if child.is_text() && !parent.is_text() {
            // PostgreSQL writes a uuid in lower case, and other programs may not.
            let text = if parent == Kind::Uuid { format!("lower({column})") } else { column };
            value(text).compared_as("text")
        } else if parent.is_text() && child == Kind::Uuid {
            value(column).parsed()
        } else if parent.is_text() && child != parent {
            value(format!("{column}::text::{parent_type}"))
        } else {
            value(column)
        };
        match &self.collation {
            Some(collation) if id.type_name != "uuid" => id.collated(collation),
            _ => id,
        }
    }
}
