//! A proposal's way from its caller into the log.

mod caller;
mod delivery;
mod line;
mod mailbox;
mod tracker;

pub(crate) use self::caller::{Caller, Outcome, Ticket};
pub(crate) use self::mailbox::{ProposalMailbox, ProposalSource};
pub(crate) use self::tracker::Proposals;
