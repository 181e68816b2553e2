//! What a membership records beyond its members: versions, metadata, and for hosts, which are
//! witnesses and a group's last move.
//!
//! The core keeps these as attributes, which are bytes under a key. A version of 0 and empty
//! metadata are not recorded, so a cluster that uses neither has no attributes.

use bytes::Bytes;
use raft_proto::{Change, Membership, NodeId};

/// The largest membership must still fit in a `Welcome`.
pub(crate) const MAX_METADATA_BYTES: usize = 256;

const APP_VERSION: u16 = 1;
const METADATA: u16 = 2;
const LAST_MOVE: u16 = 3;
const WITNESS_HOST: u16 = 4;

/// Whether anything has ever been recorded. That takes every member to be past the first release.
pub(crate) fn has_records(membership: &Membership) -> bool {
    membership.version() > 1
}

/// The application version of a member, or with no `owner`, of the cluster.
pub(crate) fn app_version(membership: &Membership, owner: Option<NodeId>) -> u32 {
    let bytes = membership.attribute(owner, APP_VERSION).and_then(|bytes| bytes.first_chunk());
    bytes.map_or(0, |bytes| u32::from_le_bytes(*bytes))
}

pub(crate) fn set_app_version(owner: Option<NodeId>, version: u32) -> Change {
    let bytes = (version > 0).then(|| Bytes::copy_from_slice(&version.to_le_bytes()));
    Change::SetAttribute(owner, APP_VERSION, bytes.unwrap_or_default())
}

pub(crate) fn metadata(membership: &Membership, id: NodeId) -> Option<&Bytes> {
    membership.attribute(Some(id), METADATA)
}

pub(crate) fn set_metadata(id: NodeId, metadata: Bytes) -> Change {
    Change::SetAttribute(Some(id), METADATA, metadata)
}

pub(crate) fn is_witness_host(membership: &Membership, id: NodeId) -> bool {
    membership.attribute(Some(id), WITNESS_HOST).is_some()
}

pub(crate) fn set_witness_host(id: NodeId, is_one: bool) -> Change {
    Change::SetAttribute(
        Some(id),
        WITNESS_HOST,
        Bytes::from_static(if is_one { &[1] } else { &[] }),
    )
}

/// The number of the latest move of a host's group for which a step has been taken.
pub(crate) fn last_move(membership: &Membership) -> u64 {
    let bytes = membership.attribute(None, LAST_MOVE).and_then(|bytes| bytes.first_chunk());
    bytes.map_or(0, |bytes| u64::from_le_bytes(*bytes))
}

pub(crate) fn set_last_move(number: u64) -> Change {
    Change::SetAttribute(None, LAST_MOVE, Bytes::copy_from_slice(&number.to_le_bytes()))
}
