//! The SQL of the commands that only look.

mod audit;
mod dry_run;
mod explain;
mod extract;
mod inquiry;
mod pointers;
mod presence;
mod preview;
pub mod rehearsal;
mod remnants;

pub use audit::Inspection;
pub use dry_run::{Branch, Outlook, Relation};
pub use explain::Query;
pub use extract::{Extraction, Portion, looks_secret};
pub use inquiry::Inquiry;
pub use pointers::{Parting, Pointer};
pub use presence::Presence;
pub use preview::Exposure;
pub use remnants::Remnant;
