//! The workload, and the other libraries that run it. They are a crate of their own so that a
//! change to raft-actor does not rebuild them.

pub mod load;
pub mod openraft;
pub mod raft_rs;
pub mod state;
