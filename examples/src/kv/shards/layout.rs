//! Which shard a key is in, and which group that is. Stored keys are found by both, so neither can
//! ever change.

use raft_actor::GroupId;
use twox_hash::XxHash3_64;

/// Shard 7 of 64 is group 64,000,007. Since every group names the count, a host that has another
/// cannot mistake the group for one of its own, whichever others exist.
const COUNT_PLACE: u64 = 1_000_000;

/// How many shards there are.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(in crate::kv) struct Layout {
    count: u64,
}

impl Layout {
    /// With three hosts, each has every shard, and this is as many replicas as a host takes.
    pub(in crate::kv) const MAX_SHARDS: u64 = 100_000;

    pub(super) fn new(count: u64) -> Layout {
        Layout { count }
    }

    /// The layout that `group` is a part of.
    pub(super) fn of(group: GroupId) -> Layout {
        Layout { count: group.0 / COUNT_PLACE }
    }

    /// The number of the shard that `group` is.
    pub(in crate::kv) fn shard(group: GroupId) -> u64 {
        group.0 % COUNT_PLACE
    }

    pub(super) fn count(self) -> u64 {
        self.count
    }

    pub(super) fn groups(self) -> impl Iterator<Item = GroupId> {
        (0..self.count).map(move |shard| self.group(shard))
    }

    /// XXH3 is fixed by a specification, whereas the standard library's hash may change.
    pub(super) fn group_of(self, key: &[u8]) -> GroupId {
        self.group(XxHash3_64::oneshot(key) % self.count)
    }

    fn group(self, shard: u64) -> GroupId {
        GroupId(self.count * COUNT_PLACE + shard)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The shards are from the reference implementation of XXH3.
    #[test]
    fn a_key_s_group_never_changes() {
        let groups = [("greeting", 64), ("greeting", 10_000), ("a/b", 7), ("a/b", 1)]
            .map(|(key, count)| Layout::new(count).group_of(key.as_bytes()).0);
        assert_eq!(groups, [64_000_001, 10_000_005_425, 7_000_004, 1_000_000]);
    }

    #[test]
    fn a_group_names_its_layout_and_its_shard() {
        let layout = Layout::new(Layout::MAX_SHARDS);
        let last = layout.groups().last().unwrap();
        assert_eq!((Layout::of(last), Layout::shard(last)), (layout, Layout::MAX_SHARDS - 1));
    }
}
