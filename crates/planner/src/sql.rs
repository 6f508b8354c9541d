//! The tools with which SQL is written. Only the policy and the catalog reach them: values from events
//! are always bound.

mod condition;
mod statement;
mod text;

pub(crate) use condition::Cond;
pub(crate) use statement::Param::*;
pub use statement::{Param, Statement};
pub(crate) use text::{ROW, Row, ident, in_pattern, indented, literal};
