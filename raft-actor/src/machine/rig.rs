//! Drives a state machine with no node around it, for the conformance suite.

use std::sync::Arc;
use std::time::Duration;

use raft_proto::{ClusterId, Entry, Index, LogId, Payload};

use crate::apply::{Bookmark, Position, Watchers};
use crate::bundle::{BundleId, HEADER_BYTES, Header, Item};
use crate::encoding::stack;
use crate::{Applied, Batch, BoxError, Restore, Snapshot, StateMachine};

const RUN: u64 = 1;
/// So few that sessions are evicted, and the bookmark loses keys.
const MAX_SESSIONS: u32 = 2;
/// How far the time moves at each command, so that timers fire.
const STAMP: Duration = Duration::from_secs(1);

/// The node's share of one replica's state. Not a stable interface.
#[doc(hidden)]
#[derive(Clone, Debug, Default)]
pub struct Rig {
    index: Index,
    bookmark: Bookmark,
}

impl Rig {
    /// Applies one batch with an entry for each encoded command, and an empty one for each `None`.
    /// Each command opens a session and runs in it.
    pub async fn apply<S: StateMachine>(
        &mut self,
        machine: &mut S,
        commands: &[Option<Vec<u8>>],
    ) -> Result<Vec<S::Output>, BoxError> {
        let mut entries = Vec::new();
        for command in commands {
            self.index = self.index + 1;
            let number = self.index.0;
            let payload = command.as_ref().map_or(Payload::Empty, |encoded| {
                let mut bundle = vec![0; HEADER_BYTES];
                Item::OpenSession { id: number.into(), max_sessions: MAX_SESSIONS }
                    .put(&mut bundle);
                Item::Command { session: Some((number.into(), 1)), encoded }.put(&mut bundle);
                let id = BundleId { run: RUN, number };
                let (encoding, stamp) = (S::ENCODING, Some(STAMP));
                let header = Header { id, encoding, items: 2, digest_for: None, stamp };
                Payload::Command(header.finish(bundle))
            });
            entries.push(Entry { id: LogId::new(1, self.index), payload });
        }
        self.bookmark.app_version = S::APP_VERSION;
        let bookmark = Box::new(std::mem::take(&mut self.bookmark));
        let loan = Applied::new(self.position(), bookmark, Watchers::default(), Arc::default());
        let batch = Batch::new(entries, loan, RUN, S::APP_VERSION, Arc::default());
        let applied = machine.apply(batch).await?;
        self.bookmark = *applied.bookmark;
        self.bookmark.forget_changes();
        let answers = applied.answers.into_iter().flat_map(|(_, answers)| answers);
        Ok(answers.filter_map(Result::transpose).collect::<Result<_, _>>()?)
    }

    /// What a state machine that keeps a bookmark must hold now, in order of key.
    pub fn bookmark(&self) -> Vec<(u64, Vec<u8>)> {
        self.bookmark.records(self.position())
    }

    /// The bytes that `snapshot` writes.
    pub fn write(snapshot: Snapshot) -> Result<Vec<u8>, BoxError> {
        let mut bytes = Vec::new();
        snapshot.write_to(&mut bytes).map(|()| bytes)
    }

    /// Restores `machine` from a snapshot that was taken at this rig's position.
    pub fn restore(
        &self,
        machine: &mut impl StateMachine,
        mut bytes: &[u8],
    ) -> Result<(), BoxError> {
        let snapshot = Restore { reader: &mut bytes, bookmark: self.bookmark() };
        stack::largest(|| machine.restore(snapshot))
    }

    fn position(&self) -> Position {
        Position { cluster: ClusterId(1), index: self.index }
    }
}
