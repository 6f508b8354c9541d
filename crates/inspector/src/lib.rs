//! Looks at the data, and changes nothing. The eraser depends on this crate, so no code here can
//! call the function that deletes.

pub mod audit;
pub mod dry_run;
pub mod explain;
pub mod keepers;
pub mod preview;
pub mod rehearsal;
pub mod remnants;
pub mod sample;
pub mod search;
