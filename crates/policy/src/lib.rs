//! The policy file: parsing, periods, and who may do what. No I/O.

mod accept;
mod awaited;
mod concern;
mod dataset;
mod disclosure;
mod elsewhere;
mod file;
mod link_text;
mod period;
mod places;
mod problem;
pub mod quoting;
mod report;
mod rights;
mod schedule;
mod schema;
mod source;
mod validate;
mod values;

pub use accept::Accepted;
pub use concern::{Concern, Topic};
pub use dataset::{CountsFrom, Dataset, Expected, Extract, Link, OnDelete};
pub use disclosure::as_words;
pub use elsewhere::{Fields, KeyTemplate, Participant, Sessions};
pub use file::{
    Brake, Decision, Holds, Inactive, Job, LastAdmin, Ledger, Mail, Members, Organisation, Policy,
    RefuseIf, Rights, Root, Setting,
};
pub use period::{Lifetime, Period};
pub use places::{BaseUrl, Folder, Pattern, Slice};
pub use problem::{KeyPath, Problem, Severity};
pub use quoting::{printable, printable_json};
pub use rights::{Grant, Refusal};
pub use schedule::Schedule;
pub use source::Source;
pub use values::{ClockUnit, Columns, Constant, Retention, Rewrite, Subjects, Template};

#[cfg(test)]
mod properties;
#[cfg(test)]
mod tests;
