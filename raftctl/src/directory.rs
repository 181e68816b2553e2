//! Reads a data directory from end to end.

use std::io::{self, BufRead, Write};
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use futures::executor::block_on;
use raft_actor::stored::is_witness;
use raft_proto::{Entry, Index, Membership, Payload, Term};
use raft_storage::{LogState, LogStore, SnapshotFile, Wal};

use crate::console::Progress;
use crate::error::Result;
use crate::host::HostDir;

/// How much of a log is in memory at a time.
pub(crate) const PAGE_BYTES: usize = 4 << 20;

pub(crate) struct Directory {
    pub(crate) state: LogState,
    pub(crate) snapshot: Option<SnapshotFile>,
    /// The latest in the log, committed or not.
    pub(crate) membership: Option<Arc<Membership>>,
    pub(crate) last_term: Term,
    /// Whether it is the data of a witness, or of a host that is one.
    pub(crate) is_witness: bool,
}

impl Directory {
    /// Fails for a witness. Its log may be the longest, but it is no source of state.
    pub(crate) fn check_has_state(&self) -> Result<()> {
        let id = self.state.identity.replica.id;
        match self.is_witness {
            false => Ok(()),
            true => Err(format!(
                "nothing was changed: node {id} is a witness, which keeps the log and holds no \
                 state; use a member that is no witness, or restore a backup"
            )
            .into()),
        }
    }
}

/// Holds the directory's lock, and frees it before it is gone.
pub(crate) struct Store {
    pub(crate) log: Box<dyn LogStore>,
    /// The host, if this is one of its groups and nothing else keeps it open.
    host: Option<HostDir>,
}

impl Drop for Store {
    fn drop(&mut self) {
        let _ = block_on(self.log.close());
    }
}

impl Store {
    pub(crate) fn new(log: impl LogStore) -> Store {
        Store { log: Box::new(log), host: None }
    }

    pub(crate) fn read_only(dir: &Path) -> Store {
        Store::new(Wal::new(dir).read_only())
    }

    pub(crate) fn keeping(mut self, host: HostDir) -> Store {
        self.host = Some(host);
        self
    }

    /// Checks every record of the log, and the header of the snapshot.
    pub(crate) fn read(&mut self) -> Result<Directory> {
        let state = self.state()?;
        let snapshot = state.snapshot.map(|last| self.log.snapshots().open(last)).transpose()?;
        let mut membership = snapshot.as_ref().map(|file| file.header().meta.membership.clone());
        let mut last_term = state.base.term;
        // An incarnation keeps its kind, so any membership that lists it can tell, even once it is out.
        let me = state.identity.replica;
        let shows_witness = |it: &Membership| it.contains(me) && is_witness(it, me.id);
        let mut is_witness = snapshot.as_ref().is_some_and(SnapshotFile::is_empty)
            || membership.as_deref().is_some_and(shows_witness);
        self.visit(state.indexes(), |entry| {
            last_term = entry.id.term;
            if let Payload::Membership(found) = entry.payload
                && entry.id.index > state.snapshot.unwrap_or_default().index
            {
                is_witness |= shows_witness(&found);
                membership = Some(found);
            }
            Ok(())
        })?;
        Ok(Directory { state, snapshot, membership, last_term, is_witness })
    }

    /// The entry at `index`, or an error that says which entries there are.
    pub(crate) fn entry(&mut self, index: Index) -> Result<Entry> {
        let state = self.state()?;
        let held = state.indexes();
        if held.contains(&index) {
            return Ok(block_on(self.log.read(index..index + 1, 0))?.remove(0));
        }
        let there = match held.is_empty() {
            true => "no entries".into(),
            false => format!("entries {} to {}", held.start, state.last),
        };
        Err(format!("entry {index} is not in the log, which holds {there}").into())
    }

    /// Hands over the entries in order, with only a page of them in memory.
    pub(crate) fn visit(
        &mut self,
        mut unread: Range<Index>,
        mut visitor: impl FnMut(Entry) -> Result<()>,
    ) -> Result<()> {
        let mut progress = Progress::new("reading the log", unread.end.since(unread.start));
        while !unread.is_empty() {
            for entry in block_on(self.log.read(unread.clone(), PAGE_BYTES))? {
                unread.start = entry.id.index + 1;
                visitor(entry)?;
                progress.add(1);
            }
        }
        Ok(())
    }

    fn state(&mut self) -> Result<LogState> {
        let unwritten =
            "the directory's log has never been written; check the path, or start the node once";
        Ok(block_on(self.log.load())?.ok_or(unwritten)?)
    }
}

/// Copies a snapshot's body, checking every block.
pub(crate) fn copy(file: &SnapshotFile, out: &mut dyn Write, label: &'static str) -> Result<()> {
    let (mut reader, mut progress) = (file.reader(), Progress::new(label, file.id().size));
    loop {
        let block = reader.fill_buf()?;
        let length = block.len();
        if length == 0 {
            return Ok(());
        }
        out.write_all(block)?;
        reader.consume(length);
        progress.add(length as u64);
    }
}

pub(crate) fn check(file: &SnapshotFile) -> Result<()> {
    copy(file, &mut io::sink(), "checking the snapshot")
}
