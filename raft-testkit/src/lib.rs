//! Tests for an application on `raft-actor`. The package is `raft-actor-testkit`.
//!
//! | To | Use |
//! |---|---|
//! | run real nodes in an ordinary test | [`TestCluster`] |
//! | put a state machine through crashes and partitions | [`sim`] |
//! | check a `StateMachine`, `LogStore` or `Network` against its contract | [`conformance`] |

mod cluster;
pub mod conformance;
mod contrast;
pub mod sim;

pub use self::cluster::TestCluster;
