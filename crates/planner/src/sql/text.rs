//! Quoting, and the names of rows.

use std::fmt;

/// Never has a line break, which indenting would change.
pub fn ident(name: &str) -> String {
    let quoted = name.replace('"', "\"\"");
    match quoted.contains('\n') {
        true => format!("U&\"{}\"", quoted.replace('\\', "\\\\").replace('\n', "\\000A")),
        false => format!("\"{quoted}\""),
    }
}

/// Reads the same whatever `standard_conforming_strings` is.
pub fn literal(text: &str) -> String {
    let quoted = text.replace('\'', "''");
    if quoted.contains(['\\', '\n']) {
        format!("E'{}'", quoted.replace('\\', "\\\\").replace('\n', "\\n"))
    } else {
        format!("'{quoted}'")
    }
}

/// A regular expression that matches just this text.
pub(crate) fn in_pattern(text: &str) -> String {
    let escape = |c: char| if "\\^$.|?*+()[]{}".contains(c) { format!("\\{c}") } else { c.into() };
    text.chars().map(escape).collect()
}

pub(crate) fn joined(parts: impl IntoIterator<Item = impl Into<String>>, between: &str) -> String {
    parts.into_iter().map(Into::into).collect::<Vec<String>>().join(between)
}

pub fn indented(sql: &str) -> String {
    format!("\n  {}\n", sql.replace('\n', "\n  "))
}

/// The name of a row in a query. Each level of nesting takes the next one.
#[derive(Clone, Copy, Debug)]
pub enum Row {
    Nested(usize),
    /// A trigger's `OLD` or `NEW`, from which no search starts.
    Named(&'static str),
}

/// The row that a statement is about.
pub const ROW: Row = Row::Nested(0);

impl Row {
    pub fn next(self) -> Self {
        match self {
            Self::Nested(depth) => Self::Nested(depth + 1),
            Self::Named(_) => Self::Nested(1),
        }
    }

    /// A name that hides neither of these rows.
    pub(crate) fn past(self, other: Self) -> Self {
        match (self, other) {
            (Self::Nested(own), Self::Nested(more)) if more > own => other.next(),
            (Self::Named(_), _) => other.next(),
            _ => self.next(),
        }
    }

    pub fn column(self, name: &str) -> String {
        format!("{self}.{}", ident(name))
    }

    /// A `ctid` alone is not unique across partitions.
    pub fn address(self) -> String {
        format!("{self}.tableoid, {self}.ctid")
    }
}

impl fmt::Display for Row {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Nested(0) => f.write_str("r"),
            Self::Nested(depth) => write!(f, "r{depth}"),
            Self::Named(name) => f.write_str(name),
        }
    }
}
