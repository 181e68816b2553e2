//! Those who call the nodes.
//!
//! A run has one workload: `custom` for a user's state machine, or `registers` for the library
//! itself. Beside it, the `operator` changes the membership and moves the leadership, and `upgrades`
//! changes the application's version.

pub(super) mod custom;
pub(super) mod operator;
#[cfg(feature = "_library")]
pub(super) mod registers;
pub(super) mod upgrades;
