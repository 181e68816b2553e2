//! Witnesses: members that vote and keep the log, and have no state machine.
//!
//! The core has a witness pass its entries on when it alone holds them. This folder has the rest.
//!
//! | File | Job |
//! |---|---|
//! | `kind` | whether a node is a witness, and whether its cluster agrees |
//! | `retention` | keeps the log that a full voter lacks, and refuses writes at the limit |
//! | `backlog` | measures that part of the log |
//!
//! A witness runs `apply/stateless.rs` in place of the applier.

mod backlog;
mod kind;
mod retention;
#[cfg(test)]
mod tests;

pub(crate) use self::backlog::Backlog;
pub(crate) use self::kind::Kind;
pub(crate) use self::retention::Retention;
