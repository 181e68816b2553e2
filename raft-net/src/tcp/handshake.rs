//! The two messages that open a connection.
//!
//! The side that dials sends a `Hello`: who it is, whom it wants, and which versions it speaks. The
//! other side answers with a `Reply`: a version, or the reason for refusing. No packet is sent
//! before that, so a wrong address shows as an error with its cause, in the logs of both nodes.
//!
//! A hello is only a claim. With TLS, `security` checks it against the caller's certificate. Raft's
//! safety does not rest on the checks here, since a node may join a cluster or be replaced while a
//! connection lasts. The node checks cluster, recipient and incarnation again on every packet.
//!
//! The layout of both messages is the same in every protocol version, since they are how a version
//! is chosen. A later version may add fields at the end, which this one ignores.

use std::io;
use std::ops::RangeInclusive;

use bytes::{Buf, BufMut};
use raft_proto::{Address, ClusterId, GroupId, NodeId};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use super::frame::{self, Parsed};
use crate::text::printable;

pub(crate) const MAGIC: &[u8; 8] = b"RAFTACTR";
pub(crate) const MAX_PAYLOAD: usize = 1024;

/// The group in a lone node's hello. A host's has `GroupId::HOST`, and speaks for all its groups.
pub(super) const LONE_GROUP: GroupId = GroupId(0);

const MAX_TEXT: usize = Address::MAX_LEN;

/// Why a connection was not established.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Failure {
    /// One side will not talk to the other, and trying again will not help.
    #[error("{0}")]
    Refused(String),
    #[error(transparent)]
    Io(io::Error),
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Failure {
        #[cfg(feature = "tls")]
        if let Some(reason) = crate::tls::refusal(&error) {
            return Failure::Refused(reason);
        }
        Failure::Io(error)
    }
}

/// What the side that dials says.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Hello {
    pub(super) versions: RangeInclusive<u16>,
    pub(super) group: GroupId,
    pub(super) from: NodeId,
    pub(super) to: NodeId,
    pub(super) cluster: Option<ClusterId>,
    pub(super) address: Address,
}

/// What the side that accepts answers.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Reply {
    Accepted { version: u16 },
    Refused(String),
}

/// A `Hello` or a `Reply`.
pub(crate) trait HandshakeMessage: Sized {
    fn put(&self, out: &mut Vec<u8>);

    fn get(payload: &[u8]) -> Option<Self>;

    fn encode(&self) -> Vec<u8> {
        let mut out = MAGIC.to_vec();
        frame::write(&mut out, MAX_PAYLOAD, |out| self.put(out)).expect("its text is cut to fit");
        out
    }

    /// Parses the start of a stream. It fails as soon as it can, so a stranger is not waited for.
    fn parse(bytes: &[u8]) -> Result<Parsed<Self>, String> {
        let (magic, rest) = bytes.split_at(bytes.len().min(MAGIC.len()));
        match magic {
            _ if MAGIC.starts_with(magic) => {}
            // The record types of a TLS alert and a TLS handshake.
            [0x15 | 0x16, ..] => {
                return Err("it uses TLS and this node does not; give TLS to all or none".into());
            }
            _ => return Err("it does not speak the raft-actor protocol; check the port".into()),
        }
        match frame::parse(rest, MAX_PAYLOAD) {
            Ok(Parsed::Missing(more)) => Ok(Parsed::Missing(more + MAGIC.len() - magic.len())),
            Ok(Parsed::Whole(payload)) => {
                Self::get(payload).map(Parsed::Whole).ok_or("its handshake is malformed".into())
            }
            Err(error) => Err(format!("its handshake is malformed: {error}")),
        }
    }
}

/// Reads one message and not a byte more, since frames may follow it.
pub(super) async fn read<M: HandshakeMessage>(
    stream: &mut (impl AsyncRead + Unpin),
) -> Result<M, Failure> {
    let mut bytes = Vec::with_capacity(MAGIC.len() + frame::HEADER + MAX_PAYLOAD);
    loop {
        let missing = match M::parse(&bytes).map_err(Failure::Refused)? {
            Parsed::Whole(message) => return Ok(message),
            Parsed::Missing(missing) => missing as u64,
        };
        if stream.take(missing).read_buf(&mut bytes).await? == 0 {
            return Err(Failure::Io(io::ErrorKind::UnexpectedEof.into()));
        }
    }
}

pub(super) async fn write(
    stream: &mut (impl AsyncWrite + Unpin),
    message: &impl HandshakeMessage,
) -> io::Result<()> {
    stream.write_all(&message.encode()).await?;
    stream.flush().await
}

impl Hello {
    /// The sender's cluster, if both sides have one and they differ.
    pub(super) fn other_cluster(&self, ours: Option<ClusterId>) -> Option<ClusterId> {
        self.cluster.filter(|theirs| ours.is_some_and(|ours| ours != *theirs))
    }

    /// The version to speak with the sender, or the reason not to. Both sides log that reason, so
    /// it names each of them.
    pub(super) fn negotiate(
        &self,
        me: NodeId,
        cluster: Option<ClusterId>,
        served: GroupId,
        spoken: RangeInclusive<u16>,
    ) -> Result<u16, String> {
        let Hello { versions, group, from, to, .. } = self;
        let version = *versions.end().min(spoken.end());
        if !versions.contains(&version) || !spoken.contains(&version) {
            let ((a, b), (c, d)) = (versions.clone().into_inner(), spoken.into_inner());
            return Err(format!(
                "node {from} speaks protocol versions {a} to {b}, and node {me} versions {c} to \
                 {d}; upgrade the older one"
            ));
        }
        if let Some((theirs, ours)) = self.other_cluster(cluster).zip(cluster) {
            return Err(format!(
                "node {from} belongs to cluster {theirs}, and node {me} to cluster {ours}; check \
                 their addresses and data directories"
            ));
        }
        if *to != me {
            return Err(format!(
                "node {from} wants node {to} and reached node {me}; check the address that it has \
                 for node {to}"
            ));
        }
        let mixed = |host, lone| {
            format!(
                "node {host} is a host of many groups, and node {lone} is a lone node; run all as \
                 hosts or none"
            )
        };
        match (*group, served) {
            _ if *group == served => Ok(version),
            (GroupId::HOST, _) => Err(mixed(*from, me)),
            (LONE_GROUP, _) => Err(mixed(me, *from)),
            _ => Err(format!("node {from} wants group {group}, which node {me} does not serve")),
        }
    }
}

impl HandshakeMessage for Hello {
    fn put(&self, out: &mut Vec<u8>) {
        out.put_u16_le(*self.versions.start());
        out.put_u16_le(*self.versions.end());
        out.put_u64_le(self.group.0);
        out.put_u64_le(self.from.0);
        out.put_u64_le(self.to.0);
        out.put_u8(self.cluster.is_some().into());
        out.put_u64_le(self.cluster.unwrap_or_default().0);
        put_text(out, self.address.as_str());
    }

    fn get(mut payload: &[u8]) -> Option<Hello> {
        Some(Hello {
            versions: payload.try_get_u16_le().ok()?..=payload.try_get_u16_le().ok()?,
            group: GroupId(payload.try_get_u64_le().ok()?),
            from: NodeId(payload.try_get_u64_le().ok()?),
            to: NodeId(payload.try_get_u64_le().ok()?),
            cluster: match (payload.try_get_u8().ok()?, payload.try_get_u64_le().ok()?) {
                (0, _) => None,
                (1, cluster) => Some(ClusterId(cluster)),
                _ => return None,
            },
            address: get_text(payload)?.into(),
        })
    }
}

impl HandshakeMessage for Reply {
    fn put(&self, out: &mut Vec<u8>) {
        match self {
            Reply::Accepted { version } => {
                out.put_u8(0);
                out.put_u16_le(*version);
            }
            Reply::Refused(reason) => {
                out.put_u8(1);
                put_text(out, reason);
            }
        }
    }

    fn get(mut payload: &[u8]) -> Option<Reply> {
        match payload.try_get_u8().ok()? {
            0 => Some(Reply::Accepted { version: payload.try_get_u16_le().ok()? }),
            1 => Some(Reply::Refused(get_text(payload)?)),
            _ => None,
        }
    }
}

fn put_text(out: &mut Vec<u8>, text: &str) {
    let text = &text[..text.floor_char_boundary(MAX_TEXT)];
    out.put_u16_le(text.len() as u16);
    out.put_slice(text.as_bytes());
}

/// The text reaches logs and terminals, where control characters could forge lines.
fn get_text(mut payload: &[u8]) -> Option<String> {
    let length = usize::from(payload.try_get_u16_le().ok()?);
    let text = payload.get(..length).filter(|_| length <= MAX_TEXT)?;
    str::from_utf8(text).ok().map(printable)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hello_round_trips_and_no_prefix_asks_for_too_much() {
        for seed in 0..200 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let address: String = (0..rng.usize(..=MAX_TEXT)).map(|_| rng.alphanumeric()).collect();
            let hello = Hello {
                versions: rng.u16(..)..=rng.u16(..),
                group: GroupId(rng.u64(..)),
                from: NodeId(rng.u64(..)),
                to: NodeId(rng.u64(..)),
                cluster: rng.bool().then(|| ClusterId(rng.u64(..))),
                address: address.into(),
            };
            let bytes = hello.encode();
            assert_eq!(Hello::parse(&bytes), Ok(Parsed::Whole(hello)), "seed {seed}");
            for cut in 0..bytes.len() {
                let Ok(Parsed::Missing(more)) = Hello::parse(&bytes[..cut]) else {
                    panic!("seed {seed}, cut {cut}")
                };
                assert!((1..=bytes.len() - cut).contains(&more), "seed {seed}, cut {cut}");
            }
        }
    }

    #[test]
    fn a_reason_is_cut_to_size_and_loses_its_control_characters() {
        let reply = Reply::Refused(format!("a\n\x1b{}", "é".repeat(1000)));
        let expected = Reply::Refused(format!("a??{}", "é".repeat(254)));
        assert_eq!(Reply::parse(&reply.encode()), Ok(Parsed::Whole(expected)));
    }
}
