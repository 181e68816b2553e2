//! The tally, as an openraft state machine.

use std::io;
use std::sync::{Arc, RwLock};

use futures::{Stream, StreamExt};
use openraft::storage::{EntryResponder, RaftSnapshotBuilder, RaftStateMachine};
use openraft::type_config::alias::{LogIdOf, SnapshotMetaOf, SnapshotOf, StoredMembershipOf};
use openraft::{EntryPayload, StoredMembership};

use super::types::Types;
use crate::load::Tally;

#[derive(Clone, Default)]
pub struct Machine(Arc<RwLock<State>>);

#[derive(Default)]
struct State {
    meta: SnapshotMetaOf<Types>,
    tally: Tally,
    snapshot: Option<SnapshotOf<Types, Tally>>,
}

impl Machine {
    pub fn tally(&self) -> Tally {
        self.0.read().unwrap().tally
    }
}

impl RaftSnapshotBuilder<Types> for Machine {
    type SnapshotData = Tally;

    async fn build_snapshot(&mut self) -> io::Result<SnapshotOf<Types, Tally>> {
        let mut state = self.0.write().unwrap();
        let snapshot =
            SnapshotOf::<Types, Tally> { meta: state.meta.clone(), snapshot: state.tally };
        Ok(state.snapshot.insert(snapshot).clone())
    }
}

impl RaftStateMachine<Types> for Machine {
    type SnapshotData = Tally;
    type SnapshotBuilder = Machine;

    async fn applied_state(
        &mut self,
    ) -> io::Result<(Option<LogIdOf<Types>>, StoredMembershipOf<Types>)> {
        let meta = self.0.read().unwrap().meta.clone();
        Ok((meta.last_log_id, meta.last_membership))
    }

    async fn apply<S>(&mut self, mut entries: S) -> io::Result<()>
    where
        S: Stream<Item = io::Result<EntryResponder<Types>>> + Unpin + Send,
    {
        // The lock is taken for a whole batch, and not for each entry.
        let (mut tally, mut last) = (self.tally(), None);
        while let Some(next) = entries.next().await {
            let (entry, responder) = next?;
            last = Some(entry.log_id);
            match entry.payload {
                EntryPayload::Normal(request) => _ = tally.add(&request.0),
                EntryPayload::Membership(membership) => {
                    self.0.write().unwrap().meta.last_membership =
                        StoredMembership::new(last, membership);
                }
                EntryPayload::Blank => {}
            }
            if let Some(responder) = responder {
                responder.send(tally.count);
            }
        }
        let mut state = self.0.write().unwrap();
        (state.tally, state.meta.last_log_id) = (tally, last.or(state.meta.last_log_id));
        Ok(())
    }

    async fn get_snapshot_builder(&mut self) -> Machine {
        self.clone()
    }

    async fn install_snapshot(
        &mut self,
        meta: &SnapshotMetaOf<Types>,
        tally: Tally,
    ) -> io::Result<()> {
        *self.0.write().unwrap() = State { meta: meta.clone(), tally, snapshot: None };
        self.build_snapshot().await.map(drop)
    }

    async fn get_current_snapshot(&mut self) -> io::Result<Option<SnapshotOf<Types, Tally>>> {
        Ok(self.0.read().unwrap().snapshot.clone())
    }
}
