//! The content of a log entry: the commands that one node gathered at one time.
//!
//! Packing many commands into an entry lets the core, the log and the network work per batch.
//! The layout is in `docs/disk-format.md`.

use std::time::Duration;

use bytes::{Buf, BufMut, Bytes};
use raft_proto::NodeId;

use crate::{BoxError, Encoding, SessionId};

const VERSION: u8 = 1;
/// A bundle that ends with a stamp.
const STAMPED_VERSION: u8 = 2;
const STAMP_BYTES: usize = 8;
pub(crate) const HEADER_BYTES: usize = 23;
/// What goes before a command that is in no session.
pub(crate) const PREFIX_BYTES: usize = 5;

const COMMANDS: u8 = 0;
const DIGEST_CHECK: u8 = 1;

const PLAIN: u8 = 0;
const IN_SESSION: u8 = 1;
const OPEN_SESSION: u8 = 2;
const CANCEL_TIMER: u8 = 3;

/// Names a bundle across the cluster.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub(crate) struct BundleId {
    /// Drawn at random each time that a node starts.
    pub(crate) run: u64,
    pub(crate) number: u64,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Header {
    pub(crate) id: BundleId,
    pub(crate) encoding: Encoding,
    pub(crate) items: u32,
    /// If set, every replica sends its digest as of this entry to that node.
    pub(crate) digest_for: Option<NodeId>,
    /// How far the cluster's time moves on at this entry. Only a leader sets it: see `timekeeper`.
    pub(crate) stamp: Option<Duration>,
}

/// A copy of `bundle` with a stamp. One that cannot take a stamp stays as it is.
pub(crate) fn stamped(bundle: &Bytes, stamp: Duration) -> Bytes {
    if bundle.first() != Some(&VERSION) {
        return bundle.clone();
    }
    let mut copy = Vec::with_capacity(bundle.len() + STAMP_BYTES);
    copy.put_u8(STAMPED_VERSION);
    copy.put_slice(&bundle[1..]);
    copy.put_u64_le(stamp.as_nanos().try_into().unwrap_or(u64::MAX));
    copy.into()
}

impl Header {
    /// Fills in the space left at the start of `bundle`. A digest check has no items.
    pub(crate) fn finish(self, mut bundle: Vec<u8>) -> Bytes {
        let mut out = &mut bundle[..HEADER_BYTES];
        out.put_u8(VERSION);
        out.put_u8(if self.digest_for.is_some() { DIGEST_CHECK } else { COMMANDS });
        out.put_u8(self.encoding.tag());
        out.put_u64_le(self.id.run);
        out.put_u64_le(self.id.number);
        out.put_u32_le(self.items);
        if let Some(asker) = self.digest_for {
            bundle.put_u64_le(asker.0);
        }
        // The log counts an entry by its length, so it must not hold much more than that.
        if bundle.capacity() > bundle.len() + bundle.len() / 4 + 32 {
            bundle.shrink_to_fit();
        }
        let bundle = bundle.into();
        self.stamp.map(|stamp| stamped(&bundle, stamp)).unwrap_or(bundle)
    }

    /// Reads the header, and leaves `bundle` at the first item.
    #[inline]
    pub(crate) fn take(bundle: &mut &[u8]) -> Result<Header, BoxError> {
        let stamp = match bundle.try_get_u8()? {
            VERSION => None,
            STAMPED_VERSION => {
                let stamp = bundle.last_chunk().ok_or("the entry is cut short")?;
                Some(Duration::from_nanos(u64::from_le_bytes(*stamp)))
            }
            version => {
                return Err(format!("entry format {version} is unknown to this version").into());
            }
        };
        let kind = bundle.try_get_u8()?;
        let encoding = Encoding::from_tag(bundle.try_get_u8()?)?;
        let id = BundleId { run: bundle.try_get_u64_le()?, number: bundle.try_get_u64_le()? };
        let items = bundle.try_get_u32_le()?;
        let digest_for = match kind {
            COMMANDS => None,
            DIGEST_CHECK => Some(NodeId(bundle.try_get_u64_le()?)),
            _ => return Err(format!("entry kind {kind} is unknown to this version").into()),
        };
        Ok(Header { id, encoding, items, digest_for, stamp })
    }

    /// The header of an entry's payload. A bad one is left for the applier to report.
    pub(crate) fn of(entry: &raft_proto::Entry) -> Option<Header> {
        match &entry.payload {
            raft_proto::Payload::Command(bundle) => Header::take(&mut &bundle[..]).ok(),
            _ => None,
        }
    }
}

/// One command of a bundle, or something else that the applier is to do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Item<'a> {
    Command {
        session: Option<(SessionId, u64)>,
        encoded: &'a [u8],
    },
    OpenSession {
        id: SessionId,
        max_sessions: u32,
    },
    /// Only `raftctl skip` writes this.
    CancelTimer {
        key: &'a str,
    },
}

impl<'a> Item<'a> {
    pub(crate) fn put(self, out: &mut Vec<u8>) {
        match self {
            Item::Command { session, encoded } => {
                put_command(session, out, |out| out.extend_from_slice(encoded));
            }
            Item::OpenSession { id, max_sessions } => {
                out.push(OPEN_SESSION);
                out.put_u64_le(id.into());
                out.put_u32_le(max_sessions);
            }
            Item::CancelTimer { key } => {
                out.push(CANCEL_TIMER);
                out.put_u32_le(key.len() as u32);
                out.extend_from_slice(key.as_bytes());
            }
        }
    }

    #[inline(always)]
    pub(crate) fn take(bundle: &mut &'a [u8]) -> Result<Item<'a>, BoxError> {
        let session = match bundle.try_get_u8()? {
            PLAIN => None,
            IN_SESSION => Some((bundle.try_get_u64_le()?.into(), bundle.try_get_u64_le()?)),
            OPEN_SESSION => {
                let id = bundle.try_get_u64_le()?.into();
                return Ok(Item::OpenSession { id, max_sessions: bundle.try_get_u32_le()? });
            }
            CANCEL_TIMER => return Ok(Item::CancelTimer { key: str::from_utf8(sized(bundle)?)? }),
            kind => return Err(format!("command kind {kind} is unknown to this version").into()),
        };
        Ok(Item::Command { session, encoded: sized(bundle)? })
    }
}

/// Appends an [`Item::Command`], whose bytes `encode` appends.
#[inline(always)]
pub(crate) fn put_command<T>(
    session: Option<(SessionId, u64)>,
    out: &mut Vec<u8>,
    encode: impl FnOnce(&mut Vec<u8>) -> T,
) -> T {
    match session {
        None => out.extend_from_slice(&[PLAIN, 0, 0, 0, 0]),
        Some((id, sequence)) => {
            out.push(IN_SESSION);
            out.put_u64_le(id.into());
            out.put_u64_le(sequence);
            out.put_u32_le(0);
        }
    }
    let start = out.len();
    let encoded = encode(out);
    let length = (out.len() - start) as u32;
    out[start - 4..start].copy_from_slice(&length.to_le_bytes());
    encoded
}

/// Takes a length, and so many bytes.
#[inline(always)]
fn sized<'a>(bundle: &mut &'a [u8]) -> Result<&'a [u8], BoxError> {
    let length = bundle.try_get_u32_le()? as usize;
    Ok(bundle.split_off(..length).ok_or("a command is cut short")?)
}
