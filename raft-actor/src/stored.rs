//! What `raftctl` needs to know of the commands in a log entry, and of a host's directory of groups.
//! Not a stable interface.

use std::time::Duration;

use bytes::Bytes;
use raft_proto::{Membership, NodeId};

use crate::bundle::{HEADER_BYTES, Header, Item};
pub use crate::host::backup::stored::{read_directory, replica_address, write_directory};
use crate::witness::Kind;
use crate::{BoxError, Encoding, SessionId};

/// Whether member `id` is a witness, or in a directory of groups, a witness host.
pub fn is_witness(membership: &Membership, id: NodeId) -> bool {
    Kind::of(membership, id) != Kind::Full
}

/// The content of a log entry that a node proposed.
#[derive(Debug)]
pub struct Commands<'a> {
    header: Header,
    items: Vec<Item<'a>>,
}

/// One caller's part of an entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Command<'a> {
    /// A command for the state machine.
    Apply {
        /// Its session and sequence number, if it has them.
        session: Option<(SessionId, u64)>,
        /// The command, in the entry's [`encoding`](Commands::encoding).
        encoded: &'a [u8],
    },
    /// The opening of a session.
    OpenSession(SessionId),
    /// The cancelling of the timer with this key.
    CancelTimer(&'a str),
}

impl<'a> Commands<'a> {
    /// Reads the bytes of a [`Payload::Command`](raft_proto::Payload::Command).
    pub fn parse(mut payload: &'a [u8]) -> Result<Commands<'a>, BoxError> {
        let header = Header::take(&mut payload)?;
        let items =
            (0..header.items).map(|_| Item::take(&mut payload)).collect::<Result<_, _>>()?;
        Ok(Commands { header, items })
    }

    /// How the commands are encoded.
    pub fn encoding(&self) -> Encoding {
        self.header.encoding
    }

    /// How far the cluster's time moves on at this entry. Timers fire only where it is given.
    pub fn stamp(&self) -> Option<Duration> {
        self.header.stamp
    }

    /// Has the entry begin by cancelling a timer. It loses its stamp, or that would fire first.
    pub fn cancel_timer(&mut self, key: &'a str) {
        self.header.stamp = None;
        self.items.insert(0, Item::CancelTimer { key });
    }

    /// Each command with its position, which counts from 1 as in a node's errors.
    pub fn iter(&self) -> impl Iterator<Item = (u32, Command<'a>)> {
        (1..).zip(self.items.iter().map(|item| match *item {
            Item::Command { session, encoded } => Command::Apply { session, encoded },
            Item::OpenSession { id, .. } => Command::OpenSession(id),
            Item::CancelTimer { key } => Command::CancelTimer(key),
        }))
    }

    /// The payload with only the commands that `keep` accepts.
    pub fn keeping(&self, mut keep: impl FnMut(u32, Command<'a>) -> bool) -> Bytes {
        let (mut bundle, mut items) = (vec![0; HEADER_BYTES], 0);
        for (item, (position, command)) in self.items.iter().zip(self.iter()) {
            if keep(position, command) {
                item.put(&mut bundle);
                items += 1;
            }
        }
        Header { items, ..self.header }.finish(bundle)
    }
}
