//! A read's wait until the state is fresh enough.

mod mailbox;

pub(crate) use self::mailbox::{ReadGroup, ReadMailbox};
