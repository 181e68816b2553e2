//! A store that does exactly what each `Write` says.

use std::collections::BTreeMap;

use raft_proto::{Entry, Fetch, HardState, Index, LogId, Payload, Recovered, SnapshotMeta, Write};

#[derive(Clone, Debug, Default)]
pub(crate) struct Disk {
    pub(crate) hard_state: HardState,
    pub(crate) base: LogId,
    pub(crate) entries: Vec<Entry>,
    pub(crate) snapshot: Option<LogId>,
    /// Snapshots whose data is durable, whether or not a write has named them yet.
    pub(crate) files: BTreeMap<LogId, SnapshotMeta>,
}

impl Disk {
    pub(crate) fn last(&self) -> LogId {
        self.entries.last().map_or(self.base, |entry| entry.id)
    }

    pub(crate) fn get(&self, index: Index) -> Option<&Entry> {
        self.entries.get(index.since(self.base.index).checked_sub(1)? as usize)
    }

    pub(crate) fn covers(&self, id: LogId) -> bool {
        id.index <= self.base.index || self.get(id.index).is_some_and(|entry| entry.id == id)
    }

    pub(crate) fn store(&mut self, write: &Write) {
        let (old, new) = (self.hard_state, write.hard_state);
        assert!(new.term >= old.term && new.commit >= old.commit, "{new:?} follows {old:?}");
        assert!(new.term > old.term || old.vote.is_none() || new.vote == old.vote, "a second vote");
        self.overwrite(write);
        let changes = self.entries.iter().filter(|e| matches!(e.payload, Payload::Membership(_)));
        if let Some(earlier) = changes.rev().nth(1) {
            assert!(earlier.id.index <= new.commit, "two stored changes are uncommitted");
        }
    }

    pub(crate) fn overwrite(&mut self, write: &Write) {
        let keep = write.base.index + 1..=write.last - write.entries.len() as u64;
        self.entries.retain(|entry| keep.contains(&entry.id.index));
        self.entries.extend(write.entries.iter().cloned());
        (self.hard_state, self.base, self.snapshot) =
            (write.hard_state, write.base, write.snapshot);
        assert_eq!(self.entries.len() as u64, write.last.since(write.base.index), "a gap");
    }

    pub(crate) fn read(&self, fetch: &Fetch) -> Vec<Entry> {
        let mut bytes = 0;
        (fetch.range.start.0..fetch.range.end.0)
            .map_while(|index| self.get(Index(index)))
            .take_while(|entry| {
                bytes += entry.size();
                bytes <= fetch.max_bytes || entry.id.index == fetch.range.start
            })
            .cloned()
            .collect()
    }

    pub(crate) fn recover(&self) -> Recovered {
        let snapshot = self.snapshot.map(|last| self.files[&last].clone());
        let mut recovered = Recovered::new(self.hard_state, self.base, snapshot);
        for entry in &self.entries {
            recovered.push(entry).expect("the stored entries are in order");
        }
        recovered
    }
}
