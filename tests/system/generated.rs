//! Several promises at once, on generated schemas, histories and faults.

mod chaos;
mod invariants;
mod model;
mod orders;
mod parts;
