//! Turns the state into a snapshot file, and back.

use std::io::{self, Write};
use std::sync::atomic::Ordering;

use raft_proto::{ClusterId, SnapshotMeta};
use raft_storage::{SnapshotFile, SnapshotHeader};

use super::{Applier, Position, Report, Sessions, bookmark};
use crate::encoding::stack;
use crate::shared::Shared;
use crate::{BoxError, Restore, Snapshot, StateMachine, StopReason};

/// The whole replicated state at one index, not yet written.
pub(crate) struct Capture {
    header: SnapshotHeader,
    sessions: Sessions,
    state: Snapshot,
}

impl Capture {
    /// Blocks until the file is durable.
    pub(crate) fn write(self, shared: &Shared) -> Result<SnapshotFile, BoxError> {
        let position =
            Position { cluster: self.header.cluster, index: self.header.meta.last.index };
        let mut out = UntilStopped { inner: shared.snapshots.create(&self.header)?, shared };
        bookmark::write(&bookmark::whole(position, &self.sessions), &mut out)?;
        self.state.write_to(&mut out)?;
        out.check()?;
        Ok(out.inner.finish()?)
    }
}

/// Cuts a long write or restore short when the node stops, so that shutdown is prompt.
struct UntilStopped<'a, T> {
    inner: T,
    shared: &'a Shared,
}

impl<T> UntilStopped<'_, T> {
    fn check(&self) -> io::Result<()> {
        if self.shared.has_stopped() {
            Err(io::Error::other("the node has stopped"))
        } else {
            Ok(())
        }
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

impl<S: StateMachine> Applier<S> {
    pub(super) async fn capture(&self, cluster: ClusterId, meta: SnapshotMeta) -> Report {
        if meta.last.index != self.reflects {
            return Report::NotCaptured;
        }
        let cell = self.cell.read().await;
        let machine = &cell.as_ref().expect("only the applier takes the state machine").machine;
        let sessions = Sessions::clone(self.sessions.as_ref().expect("no batch is under way"));
        let header = SnapshotHeader { cluster, meta };
        Report::Captured(machine.snapshot().map(|state| Capture { header, sessions, state }))
    }

    pub(crate) async fn restore(
        &mut self,
        cluster: ClusterId,
        file: SnapshotFile,
    ) -> Result<(), StopReason> {
        let index = file.id().last.index;
        if index > self.reflects {
            let mut cell = self.cell.clone().write_owned().await;
            let shared = self.shared.clone();
            let load = move || -> Result<Sessions, BoxError> {
                let mut held = cell.take().expect("only the applier takes the state machine");
                let file = UntilStopped { inner: file.reader(), shared: &shared };
                let reader = &mut io::BufReader::new(file);
                let (_, sessions) = bookmark::parse(&bookmark::read(reader)?)?;
                // The file may come from the cluster that this one was restored from.
                let bookmark = bookmark::whole(Position { cluster, index }, &sessions);
                stack::largest(|| held.machine.restore(Restore { reader, bookmark }))?;
                *cell = Some(held);
                Ok(sessions)
            };
            let load = move || StopReason::catch(load);
            let loaded = self.shared.snapshots.unblock(load).await;
            self.sessions = Some(Box::new(loaded.map_err(StopReason::from_machine)?));
            self.reflects = index;
            self.shared.outlived.store(false, Ordering::Release);
        }
        self.shared.set_applied(index);
        Ok(())
    }
}
