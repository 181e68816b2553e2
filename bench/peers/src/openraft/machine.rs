//! A state, as an openraft state machine. A snapshot is a clone, and is never encoded.

use std::io;
use std::sync::{Arc, RwLock};

use futures::{Stream, StreamExt};
use openraft::storage::{EntryResponder, RaftSnapshotBuilder, RaftStateMachine};
use openraft::type_config::alias::{LogIdOf, SnapshotMetaOf, SnapshotOf, StoredMembershipOf};
use openraft::{EntryPayload, StoredMembership};

use super::types::{App, Types};
use crate::load::Tally;
use crate::state::State;

pub type Data<A> = Arc<<A as App>::State>;
pub type Snapshot<A> = SnapshotOf<Types<A>, Data<A>>;

#[derive(Default)]
pub struct Machine<A: App> {
    state: A::State,
    meta: SnapshotMetaOf<Types<A>>,
    snapshot: Option<Snapshot<A>>,
    shown: Shown,
}

/// The tally as of the last batch. The lock is taken for a whole batch, and not for each entry.
#[derive(Clone, Default)]
pub struct Shown(Arc<RwLock<Tally>>);

impl Shown {
    pub fn tally(&self) -> Tally {
        *self.0.read().unwrap()
    }
}

impl<A: App> Machine<A> {
    pub fn shown(&self) -> Shown {
        self.shown.clone()
    }

    fn show(&self) {
        *self.shown.0.write().unwrap() = self.state.tally();
    }
}

pub struct Built<A: App>(Snapshot<A>);

impl<A: App> RaftSnapshotBuilder<Types<A>> for Built<A> {
    type SnapshotData = Data<A>;

    async fn build_snapshot(&mut self) -> io::Result<Snapshot<A>> {
        Ok(self.0.clone())
    }
}

impl<A: App> RaftStateMachine<Types<A>> for Machine<A> {
    type SnapshotData = Data<A>;
    type SnapshotBuilder = Built<A>;

    async fn applied_state(
        &mut self,
    ) -> io::Result<(Option<LogIdOf<Types<A>>>, StoredMembershipOf<Types<A>>)> {
        Ok((self.meta.last_log_id, self.meta.last_membership.clone()))
    }

    async fn apply<S>(&mut self, mut entries: S) -> io::Result<()>
    where
        S: Stream<Item = io::Result<EntryResponder<Types<A>>>> + Unpin + Send,
    {
        while let Some(next) = entries.next().await {
            let (entry, responder) = next?;
            self.meta.last_log_id = Some(entry.log_id);
            let mut output = 0;
            match entry.payload {
                EntryPayload::Normal(request) => output = self.state.apply(request.0),
                EntryPayload::Membership(membership) => {
                    self.meta.last_membership =
                        StoredMembership::new(self.meta.last_log_id, membership);
                }
                EntryPayload::Blank => {}
            }
            if let Some(responder) = responder {
                responder.send(output);
            }
        }
        self.show();
        Ok(())
    }

    async fn get_snapshot_builder(&mut self) -> Built<A> {
        let (meta, snapshot) = (self.meta.clone(), Arc::new(self.state.clone()));
        Built(self.snapshot.insert(Snapshot::<A> { meta, snapshot }).clone())
    }

    async fn install_snapshot(
        &mut self,
        meta: &SnapshotMetaOf<Types<A>>,
        snapshot: Data<A>,
    ) -> io::Result<()> {
        (self.state, self.meta) = (A::State::clone(&snapshot), meta.clone());
        self.snapshot = Some(Snapshot::<A> { meta: meta.clone(), snapshot });
        self.show();
        Ok(())
    }

    async fn get_current_snapshot(&mut self) -> io::Result<Option<Snapshot<A>>> {
        Ok(self.snapshot.clone())
    }
}
