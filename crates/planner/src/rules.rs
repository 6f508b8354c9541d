//! The rules that decide a row's fate. Each is a search along links, which `walk` writes as SQL.

mod aim;
mod authorship;
mod cause;
mod claims;
mod cleanup_owner;
mod deletion;
mod earlier;
mod follow_up;
pub(crate) mod heirs;
mod kept_alive;
mod lineage;
mod ownership;
mod periods;
mod protection;
mod sharing;
mod targets;
mod walk;
mod withholding;

pub(crate) use aim::{Aim, By};
pub use authorship::Authorship;
pub use cause::Cause;
pub use cleanup_owner::CleanupOwner;
pub(crate) use deletion::Cascade;
pub use deletion::Deletion;
pub use earlier::Earlier;
pub use kept_alive::kept_alive;
pub(crate) use lineage::lineage;
pub(crate) use ownership::find_chains;
pub use ownership::{Claim, chosen_way, first_links};
pub use periods::Periods;
pub(crate) use protection::nearby::{Nearby, Probe, STEP, Start};
pub use protection::{Coverage, Holds, LineageTest};
pub use targets::{HoldShape, Shapes, Targets, Terms};
pub use walk::{Stages, Walk};
pub use withholding::is_withheld;
