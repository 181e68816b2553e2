//! A proposal's way from its caller into the log.

mod line;
mod mailbox;

pub(crate) use self::mailbox::{Bundle, ProposalMailbox, ProposalSource, Ticket};
