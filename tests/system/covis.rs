//! COVIS AI's policy, tested against its own text.

mod covis_rights;
mod covis_types;
