//! A read's wait until the state is fresh enough.

mod mailbox;
mod tracker;

pub(crate) use self::mailbox::ReadMailbox;
pub(crate) use self::tracker::Reads;
