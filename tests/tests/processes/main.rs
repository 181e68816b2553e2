//! Drives real `raft-kv` processes from outside. They rely on Linux's rules for ports and limits.
#![cfg(target_os = "linux")]

mod bad_input;
mod clients;
mod crashes;
mod demo;
mod faults;
mod harness;
mod healing;
mod health;
mod identity;
mod joining;
mod leadership;
mod leaving;
mod membership;
mod metrics;
mod output;
mod recovery;
mod routes;
mod runbooks;
mod shards;
mod stopping;
mod tls;
