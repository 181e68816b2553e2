//! Answers whether this node is ready, and whether it can be stopped.
//!
//! Operators destroy nodes on these answers, so a *check* gathers fresh evidence:
//!
//! - The leader confirms its commit index with a quorum, as it does for a read (thesis §6.4).
//! - The members that matter are asked for a *report* of how they are doing.
//! - A node has its store check that its files are still in place, before it reports or says that
//!   it is ready.
//!
//! `checks` is the asking side, `reports` the answering side, and `verdicts` has the rules. A check
//! passes as soon as it can, and fails at once if time alone will not help. It reserves nothing, so
//! its answer is true only of the moment at which it is given.

mod checks;
mod reports;
#[cfg(test)]
mod tests;
mod verdicts;

pub(crate) use self::checks::Checks;
pub(crate) use self::reports::{Reports, StoreCheck};
pub(crate) use self::verdicts::OwnState;
