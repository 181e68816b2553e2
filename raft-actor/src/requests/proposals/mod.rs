//! A proposal's way from its caller into the log.

mod line;
mod mailbox;
mod tracker;

pub(crate) use self::mailbox::{ProposalMailbox, ProposalSource, Ticket};
pub(crate) use self::tracker::Proposals;
