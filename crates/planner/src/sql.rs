//! The tools with which SQL is written. Only the policy and the catalog reach them: values from events
//! are always bound.

mod condition;
mod destructive;
mod json;
mod statement;
mod text;

pub use condition::Cond;
pub use destructive::{Destructive, Footprint};
pub(crate) use json::{parsed, readable};
pub use statement::Param::*;
pub use statement::{Param, Statement};
pub use text::{ROW, Row, ident, indented, literal};
pub(crate) use text::{in_pattern, joined};
