//! Duplicates, disorder and crashes change nothing.

mod bad_events;
mod dead_letters;
mod deliveries;
mod each_step;
mod encodings;
mod input_forms;
mod ledger_queries;
mod lifecycle;
mod outages;
mod poison;
mod pruning;
mod released_ledger;
mod retries;
mod scheduler;
mod states;
mod upgrades;
mod waves;
