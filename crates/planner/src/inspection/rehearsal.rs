//! What a rehearsal asks before and after an erasure, and what it proposes. The subject's id is in `$ids`.

mod fixes;
mod identity;
mod script;
mod sharing;

pub use fixes::{Clue, Leftover};
pub use identity::{Noted, Source, Worth};
pub use script::Script;
pub use sharing::Sharing;
