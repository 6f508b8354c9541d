//! Lapse leaks nothing.

mod broker_access;
pub mod monitoring;
mod telemetry;
