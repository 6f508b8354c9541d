//! The tests that need more than the servers: Chromium, promtool or a validator of JSON Schema.
//! `make test-deploy` installs those and runs this module. `make test` leaves it out by name.

mod browser;
mod metrics;
mod policy_schema;
mod receipts;
mod report;
