//! Conditions that simplify as they are built.

use std::fmt;

use super::text::{Row, indented};

/// A condition in which NULL counts as false, under [`Cond::not`] too.
#[derive(Clone, Debug, PartialEq)]
pub enum Cond {
    Sql(String),
    Exists(String),
    /// The one row of this table that the first condition joins meets the second.
    Parent(String, Box<Cond>, Box<Cond>),
    All(Vec<Cond>),
    Any(Vec<Cond>),
    Not(Box<Cond>),
}

impl Cond {
    pub const TRUE: Self = Self::All(Vec::new());
    pub const FALSE: Self = Self::Any(Vec::new());

    pub fn all(parts: impl IntoIterator<Item = Self>) -> Self {
        let flatten = |part| if let Self::All(inner) = part { inner } else { vec![part] };
        let mut kept: Vec<Self> = Vec::new();
        for part in parts.into_iter().flat_map(flatten) {
            if !kept.iter_mut().any(|earlier| earlier.absorbs(&part)) {
                kept.push(part);
            }
        }
        Self::joined(kept, Self::All, Self::FALSE)
    }

    /// "The parent is A, and no parent is B" is "the parent is A and not B", which PostgreSQL can
    /// test once for each parent instead of once for each child.
    fn absorbs(&mut self, other: &Self) -> bool {
        if let (Self::Parent(table, join, own), Self::Not(negated)) = (self, other)
            && let Self::Parent(other_table, other_join, unwanted) = &**negated
            && (&*table, &*join) == (other_table, other_join)
        {
            **own = own.clone().and(unwanted.clone().not());
            return true;
        }
        false
    }

    /// Whether the parent meets the condition, where `join` finds at most one row.
    pub(crate) fn parent(table: &str, row: Row, join: Self, condition: Self) -> Self {
        if condition == Self::FALSE {
            return Self::FALSE;
        }
        Self::Parent(format!("{table} {row}"), Box::new(join), Box::new(condition))
    }

    fn of_parent(table: &str, join: Self, condition: Self) -> Self {
        Self::Exists(format!("SELECT FROM {table}\nWHERE {}", join.and(condition)))
    }

    pub fn any(parts: impl IntoIterator<Item = Self>) -> Self {
        let flatten = |part| if let Self::Any(inner) = part { inner } else { vec![part] };
        Self::joined(parts.into_iter().flat_map(flatten).collect(), Self::Any, Self::TRUE)
    }

    fn joined(mut parts: Vec<Self>, join: fn(Vec<Self>) -> Self, decisive: Self) -> Self {
        if parts.contains(&decisive) {
            decisive
        } else if parts.len() == 1 {
            parts.remove(0)
        } else {
            join(parts)
        }
    }

    pub fn exists(table: &str, row: Row, condition: Self) -> Self {
        if condition == Self::FALSE {
            return Self::FALSE;
        }
        Self::Exists(format!("SELECT FROM {table} {row}\nWHERE {condition}"))
    }

    pub fn and(self, other: Self) -> Self {
        Self::all([self, other])
    }

    #[expect(clippy::should_implement_trait, reason = "it is chained like `and`, with no import")]
    pub fn not(self) -> Self {
        match self {
            Self::Not(inner) => *inner,
            // Separate NOT EXISTS clauses can become anti-joins.
            Self::Any(parts) => Self::all(parts.into_iter().map(Self::not)),
            Self::All(parts) if parts.is_empty() => Self::FALSE,
            other => Self::Not(Box::new(other)),
        }
    }

    /// Has the subqueries run for each row, whatever the planner would estimate.
    pub(crate) fn row_by_row(self) -> Self {
        match self {
            Self::Exists(query) => Self::Exists(query + "\nOFFSET 0"),
            Self::Parent(table, join, test) => Self::of_parent(&table, *join, *test).row_by_row(),
            Self::All(parts) => Self::All(parts.into_iter().map(Self::row_by_row).collect()),
            other => other,
        }
    }

    /// Keeps the planner from turning the subquery into a join.
    pub(crate) fn unjoined(self) -> Self {
        if self.has_join() { Self::Sql(self.is_true()) } else { self }
    }

    /// A weaker condition, which leaves out the parts that look for other rows.
    pub(crate) fn without_joins(self) -> Self {
        match self {
            Self::All(parts) => Self::all(parts.into_iter().map(Self::without_joins)),
            _ if self.has_join() => Self::TRUE,
            other => other,
        }
    }

    fn has_join(&self) -> bool {
        match self {
            Self::Sql(_) => false,
            Self::Exists(_) | Self::Parent(..) => true,
            Self::All(parts) | Self::Any(parts) => parts.iter().any(Self::has_join),
            Self::Not(inner) => inner.has_join(),
        }
    }

    /// As an expression that is never NULL.
    pub fn is_true(&self) -> String {
        format!("({self}) IS TRUE")
    }
}

impl fmt::Display for Cond {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let join = |parts: &[Self], word: &str| {
            let part = |part: &Self| match part {
                Self::All(_) => format!("({})", indented(&part.to_string())),
                _ => part.to_string(),
            };
            parts.iter().map(part).collect::<Vec<_>>().join(&format!("\n{word} "))
        };
        match self {
            Self::Sql(sql) => f.write_str(sql),
            Self::Exists(query) => write!(f, "EXISTS ({})", indented(query)),
            Self::Parent(table, join, condition) => {
                Self::of_parent(table, (**join).clone(), (**condition).clone()).fmt(f)
            }
            Self::All(parts) if parts.is_empty() => f.write_str("true"),
            Self::Any(parts) if parts.is_empty() => f.write_str("false"),
            Self::All(parts) => f.write_str(&join(parts, "AND")),
            Self::Any(parts) => write!(f, "({})", indented(&join(parts, "OR"))),
            Self::Not(inner) => match **inner {
                Self::Exists(_) | Self::Parent(..) => write!(f, "NOT {inner}"),
                Self::All(_) => write!(f, "({}) IS NOT TRUE", indented(&inner.to_string())),
                _ => write!(f, "({inner}) IS NOT TRUE"),
            },
        }
    }
}
