//! Whole-system tests: the real binaries, on the PostgreSQL and RabbitMQ that `make test` starts.
//! Each test has a database, queues and exchanges of its own.

mod accounts;
mod bad_events;
mod blockers;
mod calendar;
mod commands;
mod covis_rights;
mod covis_types;
mod data_requests;
mod deliveries;
mod diamonds;
mod erasures_at_once;
mod flags;
mod guard;
mod holds;
mod jobs;
mod lending;
mod lifecycle;
mod live_application;
mod members;
mod notices;
mod orders;
mod policy_keys;
mod policy_versions;
mod races;
mod retries;
mod scheduler;
mod settings;
mod support;
mod telemetry;
mod upgrades;
mod workspaces;
