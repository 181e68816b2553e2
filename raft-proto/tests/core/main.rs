//! Tests of the core through its public API: scripted stories, and seeded random runs.

mod bad_input;
mod codec;
mod durability;
mod elections;
mod fetches;
mod flow;
mod forwarding;
mod harness;
mod hosted;
mod leases;
mod membership;
mod priorities;
mod progress;
mod random;
mod reads;
mod replication;
mod snapshots;
mod startup;
mod suspicion;
mod transfer;
mod witnesses;
