//! Whole-system tests: the real binaries, on the PostgreSQL and RabbitMQ that `make test` starts.
//! Each test has a database, queues and exchanges of its own. The folders are the promises.

mod all_due;
mod covis;
mod generated;
mod habits;
mod held;
mod mistakes;
mod no_leaks;
mod no_stalls;
mod only_due;
mod operation;
mod people;
mod same_end;
mod support;
mod truthful;
mod unnoticed;
mod with_tools;
