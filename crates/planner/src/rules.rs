//! The rules that decide a row's fate. Each is a search along links, which `walk` writes as SQL.

mod aim;
mod authorship;
mod cause;
mod claimant;
mod deletion;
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

pub(crate) use aim::{Aim, By};
pub(crate) use authorship::Authorship;
pub(crate) use cause::Cause;
pub use claimant::Claimant;
pub(crate) use deletion::Deletion;
pub(crate) use kept_alive::kept_alive;
pub(crate) use lineage::lineage;
pub(crate) use ownership::{Claim, chosen_way, find_chains, first_links};
pub(crate) use periods::Periods;
pub use protection::Holds;
pub(crate) use protection::lasting::lasting_protections;
pub(crate) use protection::{Coverage, Recall};
pub use targets::{HoldShape, Terms};
pub(crate) use targets::{Shapes, Targets};
pub(crate) use walk::{Stages, Walk};
