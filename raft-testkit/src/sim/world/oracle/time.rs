//! The cluster's time, checked against the real time at every entry that moves it on.

use raft_actor::proto::{Entry, LogId, Payload};

use super::Oracle;
use crate::sim::util::{Check, ensure};

const NANOS_PER_MILLI: u64 = 1_000_000;

/// By how many nanoseconds a bundle moves the time on. `docs/disk-format.md` has the layout.
fn stamp(bundle: &[u8]) -> u64 {
    const STAMPED: u8 = 2;
    let stamp = bundle.last_chunk().filter(|_| bundle[0] == STAMPED);
    stamp.map_or(0, |bytes| u64::from_le_bytes(*bytes))
}

impl Oracle {
    /// Checks an entry that was appended between the real times `since` and `now`. From any earlier
    /// bundle to this one, the time must have moved no further than the fastest clock has.
    pub(crate) fn check_stamp(&mut self, entry: &Entry, since: u64, now: u64, drift: u64) -> Check {
        let before = self.entry_at(entry.id, entry.id.index - 1);
        let mut earliest = self.earliest.get(&before).copied().unwrap_or(0);
        if let Payload::Command(bundle) = &entry.payload {
            let stamp = stamp(bundle);
            self.uses_time |= stamp > 0;
            earliest = earliest.saturating_add((stamp / (1000 + drift)).saturating_mul(1000));
            ensure!(
                earliest <= now * NANOS_PER_MILLI,
                "true time: entry {} puts the cluster's time {} µs ahead of the fastest clock",
                entry.id,
                (earliest - now * NANOS_PER_MILLI) / 1000
            );
            earliest = earliest.max(since * NANOS_PER_MILLI);
        }
        self.earliest.insert(entry.id, earliest);
        Ok(())
    }

    /// Forgets the entries that a recovery has not kept.
    pub(super) fn keep_stamps(&mut self, old: &Oracle, is_kept: impl Fn(&LogId) -> bool) {
        self.earliest.extend(old.earliest.iter().filter(|(id, _)| is_kept(id)));
        self.uses_time = old.uses_time;
    }
}
