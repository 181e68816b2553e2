//! openraft's log, in a ring buffer.

use std::collections::VecDeque;
use std::io;
use std::ops::{Bound, RangeBounds};
use std::sync::{Arc, RwLock};

use openraft::entry::RaftEntry;
use openraft::storage::{IOFlushed, LogState, RaftLogReader, RaftLogStorage};
use openraft::type_config::alias::{EntryOf, LogIdOf, VoteOf};

use super::types::{App, Types};

#[derive(Clone, Default)]
pub struct Log<A: App>(Arc<RwLock<Contents<A>>>);

#[derive(Default)]
struct Contents<A: App> {
    vote: Option<VoteOf<Types<A>>>,
    purged: Option<LogIdOf<Types<A>>>,
    entries: VecDeque<EntryOf<Types<A>>>,
}

impl<A: App> Contents<A> {
    fn position(&self, index: u64) -> usize {
        let first = self.purged.map_or(0, |id| id.index + 1);
        (index.saturating_sub(first) as usize).min(self.entries.len())
    }
}

impl<A: App> RaftLogReader<Types<A>> for Log<A> {
    async fn try_get_log_entries<R: RangeBounds<u64>>(
        &mut self,
        range: R,
    ) -> io::Result<Vec<EntryOf<Types<A>>>> {
        let log = self.0.read().unwrap();
        let start = match range.start_bound() {
            Bound::Included(index) => *index,
            Bound::Excluded(index) => index + 1,
            Bound::Unbounded => 0,
        };
        let end = match range.end_bound() {
            Bound::Included(index) => index + 1,
            Bound::Excluded(index) => *index,
            Bound::Unbounded => u64::MAX,
        };
        Ok(log.entries.range(log.position(start)..log.position(end.max(start))).cloned().collect())
    }

    async fn read_vote(&mut self) -> io::Result<Option<VoteOf<Types<A>>>> {
        Ok(self.0.read().unwrap().vote)
    }
}

impl<A: App> RaftLogStorage<Types<A>> for Log<A> {
    type LogReader = Log<A>;

    async fn get_log_state(&mut self) -> io::Result<LogState<Types<A>>> {
        let log = self.0.read().unwrap();
        let last_log_id = log.entries.back().map(RaftEntry::log_id).or(log.purged);
        Ok(LogState { last_purged_log_id: log.purged, last_log_id })
    }

    async fn get_log_reader(&mut self) -> Log<A> {
        self.clone()
    }

    async fn save_vote(&mut self, vote: &VoteOf<Types<A>>) -> io::Result<()> {
        self.0.write().unwrap().vote = Some(*vote);
        Ok(())
    }

    async fn append<I>(&mut self, entries: I, flushed: IOFlushed<Types<A>>) -> io::Result<()>
    where
        I: IntoIterator<Item = EntryOf<Types<A>>>,
    {
        self.0.write().unwrap().entries.extend(entries);
        flushed.io_completed(Ok(()));
        Ok(())
    }

    async fn truncate_after(&mut self, last: Option<LogIdOf<Types<A>>>) -> io::Result<()> {
        let mut log = self.0.write().unwrap();
        let kept = log.position(last.map_or(0, |id| id.index + 1));
        log.entries.truncate(kept);
        Ok(())
    }

    async fn purge(&mut self, through: LogIdOf<Types<A>>) -> io::Result<()> {
        let mut log = self.0.write().unwrap();
        let dropped = log.position(through.index + 1);
        log.entries.drain(..dropped);
        log.purged = Some(through);
        Ok(())
    }
}
