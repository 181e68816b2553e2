//! A deterministic simulator and conformance suites for raft-actor.

mod cluster;
pub mod conformance;
pub mod sim;

pub use self::cluster::TestCluster;
