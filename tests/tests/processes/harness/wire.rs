//! The first bytes of a connection between peers, as `docs/wire-format.md` has them.

pub(crate) const MAGIC: &[u8] = b"RAFTACTR";

/// What node `from` says when it dials node `to`.
pub(crate) fn hello(version: u16, from: u64, to: u64) -> Vec<u8> {
    let versions = [version, version].map(u16::to_le_bytes).concat();
    let group_and_nodes = [0, from, to].map(u64::to_le_bytes).concat();
    let (no_cluster, address) = ([0; 9], b"127.0.0.1:1");
    let address_length = (address.len() as u16).to_le_bytes();
    let payload = [&versions[..], &group_and_nodes, &no_cluster, &address_length, address].concat();
    let length = (payload.len() as u32).to_le_bytes();
    let checksum = crc32fast::hash(&[&length[..], &payload].concat()).to_le_bytes();
    [MAGIC, &length, &checksum, &payload].concat()
}
