//! The ledger as a whole: its format, its export, its size and its health.

pub mod backlog;
pub mod export;
pub mod health;
pub mod migrate;
pub mod pressure;
pub mod pruning;
pub mod renames;
pub mod views;
