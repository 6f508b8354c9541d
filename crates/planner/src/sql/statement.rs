//! Statements whose parameters have names, and get their numbers only when they are sent.

use std::collections::BTreeSet;
use std::fmt;

use Param::*;

/// Surrounds a parameter's name. No SQL can contain it, so no text of the policy is taken for one.
const MARK: char = '\0';

/// A value that is bound when a statement runs. Times are UTC `timestamp`s.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Param {
    Now,
    /// The subjects, or the rows that a request lists.
    Ids,
    /// The addresses of the chunk's expired parents.
    Parents,
    /// The addresses of the batch's rows.
    Batch,
    /// The partition of each of the batch's rows.
    Partitions,
    /// The part of the table to look at lies after this address.
    After,
    Until,
    Limit,
    /// When the request was made.
    Asked,
    /// The account or workspace to which the request is confined.
    Within,
    /// The run for which objects and orphan candidates are noted, or NULL.
    Run,
    /// The id of the row that `lapse explain` asks about.
    RowId,
    /// The first address of each stretch of a table, in order.
    Stretches,
    /// Keys in the object store.
    Keys,
    /// Ids of entries in `lapse.objects`.
    Entries,
    LargeObjects,
    /// The account that would leave its workspaces.
    Leaver,
    /// What the `disable` columns had before Lapse wrote to them.
    Earlier,
    /// What Lapse wrote to the `disable` columns.
    Written,
}

impl Param {
    /// In the order of `lapse plan --sql`. A new one goes last.
    pub const ALL: &[Self] = &[
        Now,
        Ids,
        Parents,
        Batch,
        Partitions,
        After,
        Until,
        Limit,
        Asked,
        Within,
        Run,
        RowId,
        Stretches,
        Keys,
        Entries,
        LargeObjects,
        Leaver,
        Earlier,
        Written,
    ];

    fn named(name: &str) -> Option<Self> {
        Self::ALL.iter().copied().find(|param| format!("{param:?}") == name)
    }
}

impl fmt::Display for Param {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let cast = match self {
            Self::Ids | Self::Within | Self::RowId | Self::Keys => "::text[]",
            Self::LargeObjects => "::oid[]",
            _ => "",
        };
        write!(f, "{MARK}{self:?}{MARK}{cast}")
    }
}

/// SQL with named parameters. It is displayed with their names, like `$now`.
#[derive(Clone, Debug)]
pub struct Statement(pub(crate) String);

impl Statement {
    /// `sql` names its parameters by displaying a [`Param`].
    pub fn new(sql: String) -> Self {
        Self(sql)
    }

    /// The UNION of these queries. `None` if there are none.
    pub(crate) fn union(selects: impl IntoIterator<Item = String>) -> Option<Self> {
        let selects = Vec::from_iter(selects);
        (!selects.is_empty()).then(|| Self(selects.join("\nUNION\n")))
    }

    /// The parameters that it uses.
    pub fn params(&self) -> Vec<Param> {
        let names: BTreeSet<_> = self.0.split(MARK).skip(1).step_by(2).collect();
        names.into_iter().filter_map(Param::named).collect()
    }

    /// Makes it a part of a larger statement.
    pub fn between(&self, before: &str, after: &str) -> Self {
        Self(format!("{before}{}{after}", self.0))
    }

    /// The SQL for a caller that binds these, in this order.
    pub fn numbered(&self, params: &[Param]) -> String {
        self.written(params, |place, _| format!("${}", place + 1))
    }

    /// The SQL for a function that has the current time as this expression.
    pub(crate) fn at(&self, now: &str) -> String {
        self.written(&[Now], |_, _| now.to_owned())
    }

    /// A parameter that is not among `params` keeps its marks, so that the server refuses the statement.
    fn written(&self, params: &[Param], write: impl Fn(usize, &str) -> String) -> String {
        let names: Vec<_> = params.iter().map(|param| format!("{param:?}")).collect();
        let place = |text: &str| names.iter().position(|name| name == text);
        let piece = |(index, text): (usize, &str)| match place(text) {
            _ if index % 2 == 0 => text.to_owned(),
            Some(place) => write(place, text),
            None => format!("{MARK}{text}{MARK}"),
        };
        self.0.split(MARK).enumerate().map(piece).collect()
    }
}

impl fmt::Display for Statement {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.written(Param::ALL, |_, name| format!("${}", name.to_lowercase())))
    }
}
