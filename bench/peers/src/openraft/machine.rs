//! The tally, as an openraft state machine.

use std::io;
use std::sync::{Arc, RwLock};

use futures::{Stream, StreamExt};
use openraft::storage::{EntryResponder, RaftSnapshotBuilder, RaftStateMachine};
use openraft::type_config::alias::{LogIdOf, SnapshotMetaOf, SnapshotOf, StoredMembershipOf};
use openraft::{EntryPayload, StoredMembership};

use super::Types;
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

    async fn apply<S>(&mut self, entries: S) -> io::Result<()>
    where
        S: Stream<Item = io::Result<EntryResponder<Types>>> + Unpin + Send,
    {
        // The lock is taken once for each run of entries, and not for each entry.
        let mut runs = entries.ready_chunks(1024);
        while let Some(run) = runs.next().await {
            let mut state = self.0.write().unwrap();
            for next in run {
                let (entry, responder) = next?;
                state.meta.last_log_id = Some(entry.log_id);
                match entry.payload {
                    EntryPayload::Normal(request) => _ = state.tally.add(&request.0),
                    EntryPayload::Membership(membership) => {
                        state.meta.last_membership =
                            StoredMembership::new(Some(entry.log_id), membership);
                    }
                    EntryPayload::Blank => {}
                }
                if let Some(responder) = responder {
                    responder.send(state.tally.count);
                }
            }
        }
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
