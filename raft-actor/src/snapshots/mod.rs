//! Snapshots: when to take one, and how one gets to a follower.
//!
//! | File | Question |
//! |---|---|
//! | `compaction` | When is a snapshot due, and how much of the log goes with it? |
//! | `sender`, `receiver` | How does a snapshot cross the network? |
//! | `outlived` | How is a state replaced that was found beside an empty log? |
//!
//! None of them touches a file. They hand out jobs, which the actor runs on a blocking thread. What
//! a snapshot holds is in `apply::snapshot`, and its file format in the storage crate.

mod compaction;
mod outlived;
mod receiver;
mod sender;
#[cfg(test)]
mod tests;

pub(crate) use self::compaction::Compaction;
pub(crate) use self::outlived::{NOTHING_SHARED, Outlived, SnapshotPlan};
pub(crate) use self::receiver::{ReceiveAction, SnapshotReceiver, Stored};
pub(crate) use self::sender::{ReadDone, SendAction, SnapshotSender};
