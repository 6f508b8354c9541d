//! Statements whose parameters have names, and get their numbers only when they are sent.

use std::collections::BTreeSet;
use std::fmt;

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
    /// The partition of each of those.
    Partitions,
    /// The part of the table to look at lies after this address.
    After,
    Until,
    Limit,
    /// When the request was made.
    Asked,
    /// The account or workspace to which the request is confined.
    Within,
    Run,
}

impl Param {
    /// In the order of `lapse plan --sql`. A new one goes last.
    pub const ALL: &[Self] = {
        use Param::*;
        &[Now, Ids, Parents, Batch, Partitions, After, Until, Limit, Asked, Within, Run]
    };

    fn named(name: &str) -> Option<Self> {
        Self::ALL.iter().copied().find(|param| format!("{param:?}") == name)
    }
}

impl fmt::Display for Param {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let cast = if matches!(self, Self::Ids | Self::Within) { "::text[]" } else { "" };
        write!(f, "{MARK}{self:?}{MARK}{cast}")
    }
}

/// It prints with the names, like `$now`.
#[derive(Clone, Debug)]
pub struct Statement(pub(crate) String);

impl Statement {
    /// The parameters that it uses.
    pub fn params(&self) -> Vec<Param> {
        let names: BTreeSet<_> = self.0.split(MARK).skip(1).step_by(2).collect();
        names.into_iter().filter_map(Param::named).collect()
    }

    /// As a part of a larger statement.
    pub fn between(&self, before: &str, after: &str) -> Self {
        Self(format!("{before}{}{after}", self.0))
    }

    /// The SQL for a caller that binds these, in this order.
    pub fn numbered(&self, params: &[Param]) -> String {
        self.written(params, |place, _| format!("${}", place + 1))
    }

    /// What is none of `params` keeps its marks, and so the server refuses the statement.
    fn written(&self, params: &[Param], write: impl Fn(usize, &str) -> String) -> String {
        let names: Vec<_> = params.iter().map(|param| format!("{param:?}")).collect();
        let piece = |(index, text): (usize, &str)| match names.iter().position(|name| name == text)
        {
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
