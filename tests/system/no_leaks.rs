//! Lapse leaks nothing.

mod broker_access;
mod monitoring;
mod telemetry;
