//! The protocol's numbers and names, each with a type of its own so that they cannot be mixed up.
//!
//! Terms and indexes are Raft's. Incarnations are our own. A node that has lost its disk must not
//! return under the identity that it had (thesis §3.8). So the identity that votes is a `Replica`:
//! the node's id together with a random number that is lost with the disk.

use std::fmt;
use std::ops::{Add, Sub};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

macro_rules! number {
    ($(#[$doc:meta])* $name:ident, $format:literal) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[derive(Serialize, Deserialize)]
        #[serde(transparent)]
        pub struct $name(pub u64);

        // With a second integer type here, `Node::builder(1)` would no longer compile.
        impl From<u64> for $name {
            fn from(value: u64) -> Self {
                Self(value)
            }
        }

        impl From<&$name> for $name {
            fn from(value: &$name) -> Self {
                *value
            }
        }

        impl From<$name> for u64 {
            fn from(value: $name) -> u64 {
                value.0
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(&format!($format, self.0))
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                fmt::Display::fmt(self, f)
            }
        }
    };
}

number!(
    /// The name that an operator gives to a node.
    NodeId, "{}"
);
number!(
    /// A Raft term. Each has at most one leader.
    Term, "{}"
);
number!(
    /// A position in the log. The first entry is at 1; 0 is the place before it.
    Index, "{}"
);
number!(
    /// Drawn at random for each data directory, so that a node which lost its disk cannot vote or
    /// acknowledge in the name of the one that had it.
    Incarnation, "{:016x}"
);
number!(
    /// Drawn at random when a cluster is founded, restored or recovered.
    ClusterId, "{:016x}"
);
number!(
    /// Tells apart Raft groups that share a log or a connection. A lone group is group 0.
    GroupId, "{}"
);

impl GroupId {
    /// The ids from this one up are the library's own.
    pub const RESERVED: GroupId = GroupId(u64::MAX - 255);
    /// The group in which hosts record where all other groups are. Not a stable interface.
    #[doc(hidden)]
    pub const DIRECTORY: GroupId = GroupId(u64::MAX);
    /// Marks a packet from one host to another, which is for no group. Not a stable interface.
    #[doc(hidden)]
    pub const HOST: GroupId = GroupId(u64::MAX - 1);
}

impl std::str::FromStr for NodeId {
    type Err = std::num::ParseIntError;
    fn from_str(text: &str) -> Result<NodeId, Self::Err> {
        text.parse().map(NodeId)
    }
}

impl Term {
    /// The term after this one.
    #[must_use]
    pub fn next(self) -> Term {
        Term(self.0 + 1)
    }
}

impl Add<u64> for Index {
    type Output = Index;
    fn add(self, count: u64) -> Index {
        Index(self.0 + count)
    }
}

/// Panics if the result would be below 0. [`Index::since`] saturates.
impl Sub<u64> for Index {
    type Output = Index;
    fn sub(self, count: u64) -> Index {
        Index(self.0.checked_sub(count).expect("no index precedes 0"))
    }
}

impl Index {
    /// How many entries lie after `earlier`, up to this one; 0 if `earlier` is later.
    pub fn since(self, earlier: Index) -> u64 {
        self.0.saturating_sub(earlier.0)
    }
}

/// Names one entry across the whole cluster.
///
/// The term comes first, so `>=` is the "at least as up to date" rule of Raft (thesis §3.6.1).
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct LogId {
    /// The term of the leader that created the entry.
    pub term: Term,
    /// The entry's position.
    pub index: Index,
}

impl LogId {
    /// The entry created in `term` at `index`.
    pub fn new(term: impl Into<Term>, index: impl Into<Index>) -> LogId {
        LogId { term: term.into(), index: index.into() }
    }
}

impl fmt::Display for LogId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "index {} of term {}", self.index, self.term)
    }
}

/// A node together with the disk that it runs on: the unit that votes and acknowledges.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Replica {
    /// The node.
    pub id: NodeId,
    /// Its data directory.
    pub incarnation: Incarnation,
}

impl Replica {
    /// Node `id` on the disk named `incarnation`.
    pub fn new(id: impl Into<NodeId>, incarnation: impl Into<Incarnation>) -> Replica {
        Replica { id: id.into(), incarnation: incarnation.into() }
    }
}

/// Where a node is reached. Only the network reads it; for TCP it is `host:port`.
#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Address(Arc<str>);

impl Address {
    /// The longest address that a membership accepts, in bytes.
    pub const MAX_LEN: usize = 512;

    /// The address as text.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl From<&str> for Address {
    fn from(text: &str) -> Address {
        Address(text.into())
    }
}

impl From<String> for Address {
    fn from(text: String) -> Address {
        Address(text.into())
    }
}

impl From<&String> for Address {
    fn from(text: &String) -> Address {
        text.as_str().into()
    }
}

impl From<&Address> for Address {
    fn from(address: &Address) -> Address {
        address.clone()
    }
}

impl AsRef<str> for Address {
    fn as_ref(&self) -> &str {
        &self.0
    }
}

impl From<std::net::SocketAddr> for Address {
    fn from(socket: std::net::SocketAddr) -> Address {
        socket.to_string().into()
    }
}

/// Control characters are escaped, so that a peer's address cannot forge a line in a log.
impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0.contains(|c: char| c.is_control() || (c.is_whitespace() && c != ' ')) {
            true => f.pad(&self.0.escape_debug().to_string()),
            false => f.pad(&self.0),
        }
    }
}

impl fmt::Debug for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(&self.0, f)
    }
}
