//! Founds a cluster from state that already exists.
//!
//! Once the founders agree, the one that founds the cluster writes the state as a snapshot. Its log
//! begins with that snapshot, in place of a first membership. The other founders stay empty. They
//! vote for it as any empty voter would, and are then sent the snapshot.
//!
//! # Why it is safe
//!
//! An import is a founding, so it happens only when `founding` allows one. A founder that is wiped
//! later hears of the cluster, and does not import again. No founder can start from another state,
//! since no log has a first entry to send. And the node sends nothing until its log has named the
//! snapshot (see `Actor::out`), so a crash before then leaves no trace on the others.

use raft_proto::{ClusterId, Index, LogId, Membership, SnapshotMeta, Term};
use raft_storage::{SnapshotFile, SnapshotHeader};

use crate::apply::{Bookmark, Capture};
use crate::attributes::app_version;
use crate::shared::Shared;
use crate::{BoxError, Snapshot};

/// It lies after [`Membership::FOUNDING`], since the other founders are to get no `Welcome`.
pub(crate) const IMPORTED: LogId = LogId { term: Term(1), index: Index(2) };

/// Opens the state and captures it. It may block.
pub(crate) type ImportSource = Box<dyn FnMut() -> Result<Snapshot, BoxError> + Send>;

pub(crate) enum Import {
    /// There is nothing to import, or it is over.
    None,
    /// With the snapshot that was last written.
    Ready(ImportSource, Option<SnapshotFile>),
    Writing,
    /// The cluster is founded, and the log has yet to name the snapshot.
    Founded(SnapshotFile),
}

pub(crate) enum ImportAction {
    /// There is nothing to import, so found the cluster as usual.
    None,
    Wait,
    /// Run the job on a worker. Its outcome goes to `on_written`.
    Write(ImportJob),
    /// Found the cluster from this snapshot.
    Found(SnapshotHeader),
}

pub(crate) struct ImportJob {
    source: ImportSource,
    header: SnapshotHeader,
}

impl Import {
    pub(crate) fn new(source: Option<ImportSource>) -> Import {
        source.map_or(Import::None, |source| Import::Ready(source, None))
    }

    /// Where the first membership stands in the log.
    pub(crate) fn first_entry(&self) -> LogId {
        if self.is_wanted() { IMPORTED } else { Membership::FOUNDING }
    }

    fn is_wanted(&self) -> bool {
        !matches!(self, Import::None)
    }

    /// The founders agree on `first`. The snapshot is written again if one of them has changed.
    pub(crate) fn on_agreed(
        &mut self,
        first: &Membership,
        draw: impl FnOnce() -> ClusterId,
    ) -> ImportAction {
        match std::mem::replace(self, Import::Writing) {
            Import::Ready(_, Some(file)) if *file.header().meta.membership == *first => {
                let header = file.header().clone();
                *self = Import::Founded(file);
                ImportAction::Found(header)
            }
            Import::Ready(source, _) => {
                let meta = SnapshotMeta { last: IMPORTED, membership: first.clone().into() };
                let header = SnapshotHeader { cluster: draw(), meta };
                ImportAction::Write(ImportJob { source, header })
            }
            other => {
                *self = other;
                if self.is_wanted() { ImportAction::Wait } else { ImportAction::None }
            }
        }
    }

    pub(crate) fn on_written(&mut self, source: ImportSource, file: SnapshotFile) {
        *self = Import::Ready(source, Some(file));
    }

    /// The snapshot that the core has begun its log with, until that is durable.
    pub(crate) fn unsynced(&self) -> Option<&SnapshotFile> {
        if let Import::Founded(file) = self { Some(file) } else { None }
    }

    /// The node's log has its first entry or snapshot, from whichever founding.
    pub(crate) fn on_durable(&mut self) {
        *self = Import::None;
    }

    pub(crate) fn explain(&self) -> Option<String> {
        matches!(self, Import::Writing).then(|| "this node is importing the first state".into())
    }
}

impl ImportJob {
    /// Blocks until the file is durable.
    pub(crate) fn run(mut self, shared: &Shared) -> Result<(ImportSource, SnapshotFile), BoxError> {
        let app_version = app_version(&self.header.meta.membership, None);
        let bookmark = Bookmark { app_version, ..Bookmark::default() };
        let written = (self.source)()
            .and_then(|state| Capture::new(self.header, bookmark, state).write(shared));
        Ok((self.source, written.map_err(|error| format!("the import failed: {error}"))?))
    }
}
