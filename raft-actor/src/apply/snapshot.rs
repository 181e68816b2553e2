//! Turns the state into a snapshot file, and back.

use std::io::{self, Write};
use std::sync::OnceLock;

use raft_proto::ClusterId;
use raft_storage::{SnapshotFile, SnapshotHeader, Snapshots};

use super::{Bookmark, Position, bookmark};
use crate::encoding::stack;
use crate::hosted::Permit;
use crate::shared::Shared;
use crate::{BoxError, Restore, Snapshot, StateMachine, StopReason};

/// The whole replicated state at one index, not yet written.
pub(crate) struct Capture {
    header: SnapshotHeader,
    /// A witness has none.
    body: Option<(Box<Bookmark>, Snapshot)>,
    _permit: Option<Permit>,
}

impl Capture {
    pub(crate) fn new(header: SnapshotHeader, bookmark: Bookmark, state: Snapshot) -> Capture {
        Capture { header, body: Some((Box::new(bookmark), state)), _permit: None }
    }

    pub(crate) fn without_state(header: SnapshotHeader) -> Capture {
        Capture { header, body: None, _permit: None }
    }

    /// The file that a leader sends a witness. It is in memory, so this does not block.
    pub(crate) fn for_witness(header: SnapshotHeader) -> SnapshotFile {
        let file =
            Capture::without_state(header).write_in(&Snapshots::in_memory(), &OnceLock::new());
        file.expect("a write to memory does not fail")
    }

    /// The permit is given back once the file has been written.
    pub(crate) fn holding(self, permit: Option<Permit>) -> Capture {
        Capture { _permit: permit, ..self }
    }

    /// Blocks until the file is durable.
    pub(crate) fn write(self, shared: &Shared) -> Result<SnapshotFile, BoxError> {
        self.write_in(&shared.snapshots, &shared.stop)
    }

    /// It gives up once `stop` is set.
    pub(crate) fn write_in(
        self,
        snapshots: &Snapshots,
        stop: &OnceLock<StopReason>,
    ) -> Result<SnapshotFile, BoxError> {
        let position =
            Position { cluster: self.header.cluster, index: self.header.meta.last.index };
        let mut out = UntilStopped { inner: snapshots.create(&self.header)?, stop };
        if let Some((bookmark, state)) = self.body {
            bookmark::write(&bookmark.records(position), &mut out)?;
            state.write_to(&mut out)?;
        }
        out.check()?;
        Ok(out.inner.finish()?)
    }
}

/// Cuts a long write or restore short when the node stops, so that shutdown is prompt.
struct UntilStopped<'a, T> {
    inner: T,
    stop: &'a OnceLock<StopReason>,
}

impl<T> UntilStopped<'_, T> {
    fn check(&self) -> io::Result<()> {
        if self.stop.get().is_some() {
            return Err(io::Error::other("the node has stopped"));
        }
        Ok(())
    }
}

impl<W: Write> Write for UntilStopped<'_, W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.check()?;
        self.inner.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.inner.flush()
    }
}

impl<R: io::Read> io::Read for UntilStopped<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.check()?;
        self.inner.read(buffer)
    }
}

/// Replaces the state by that in `file`, and returns the bookmark. It blocks.
pub(super) fn load<S: StateMachine>(
    machine: &mut S,
    cluster: ClusterId,
    file: &SnapshotFile,
    shared: &Shared,
) -> Result<Bookmark, BoxError> {
    let reader = &mut io::BufReader::new(UntilStopped { inner: file.reader(), stop: &shared.stop });
    let (_, bookmark) = Bookmark::parse(&bookmark::read(reader)?)?;
    StopReason::check_version(shared.app_version, bookmark.app_version)?;
    // The file may come from the cluster that this one was restored from.
    let records = bookmark.records(Position { cluster, index: file.id().last.index });
    stack::largest(|| machine.restore(Restore { reader, bookmark: records }))?;
    Ok(bookmark)
}
