//! The bound on tables whose keys come from packets.

use std::collections::BTreeMap;

use raft_proto::Membership;

/// Anyone who can send a packet chooses a key, so the table is emptied when it outgrows any cluster.
pub(super) fn insert_bounded<K: Ord, V>(table: &mut BTreeMap<K, V>, key: K, value: V) {
    if table.len() > 2 * Membership::MAX_MEMBERS {
        table.clear();
    }
    table.insert(key, value);
}
