//! What a node shows of itself: its status, and the explanations and warnings in it.

mod delays;
mod leaderless;
mod publisher;
#[cfg(test)]
mod tests;
mod types;
mod warnings;

pub(crate) use self::delays::{Delays, why_cannot_commit};
pub(crate) use self::leaderless::why_no_leader;
pub(crate) use self::publisher::Publisher;
pub use self::types::{Status, Watch};
pub(crate) use self::warnings::Subject;
