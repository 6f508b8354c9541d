//! What decides whether a row may go, and the fence and the barrier that make it count in time.

pub mod acknowledgements;
pub mod barrier;
pub mod fence;
pub mod holds;
pub mod overrides;
pub mod pause;
pub mod permits;
pub mod policies;
pub mod settings;
pub mod shapes;
