//! Made-up nodes for the tests of protocols, which need no runtime, network or disk.
//!
//! The usual cluster has the voters 1, 2 and 3, and node 1 leads it. The times are the defaults: a
//! heartbeat of 100 ms, an election timeout of 1 s, and a request timeout of 5 s.

use std::io::Write;
use std::sync::Arc;
use std::time::Duration;

use raft_proto::{
    Address, Change, ClusterId, Confirm, Index, LogId, Membership, NodeId, PeerState, PeerStatus,
    RawNode, ReadId, Recovered, Replica, Role, SnapshotMeta, Term,
};
use raft_storage::{Identity, LogState, SnapshotFile, SnapshotHeader, Snapshots};
use tokio::sync::oneshot;

use crate::hosted::Hosting;
use crate::peers::{Addresses, Peers, Sender};
use crate::requests::Responder;
use crate::shared::Shared;
use crate::view::{Timing, View};
use crate::{Config, Error};

pub(crate) const CLUSTER: ClusterId = ClusterId(77);
/// The end of the usual log, all of it committed and applied.
pub(crate) const COMMIT: Index = Index(100);

pub(crate) fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

pub(crate) fn replica(id: u64) -> Replica {
    Replica::new(id, 7)
}

/// Node `id` after it has lost its data.
pub(crate) fn wiped(id: u64) -> Replica {
    Replica::new(id, 8)
}

pub(crate) fn address(id: u64) -> Address {
    format!("host-{id}").into()
}

pub(crate) fn voters(at: LogId, ids: impl IntoIterator<Item = u64>) -> Arc<Membership> {
    Arc::new(Membership::of_voters(at, ids.into_iter().map(|id| (replica(id), address(id)))))
}

/// A member of the usual cluster, calling from its recorded address.
pub(crate) fn sender(id: u64) -> Sender {
    Sender { replica: replica(id), address: address(id), epoch: Index(5), cluster: Some(CLUSTER) }
}

fn empty_core(me: Replica) -> RawNode {
    RawNode::new(Config::default().raft, me, Recovered::default(), Duration::ZERO, 0).unwrap()
}

/// An empty node, ten seconds after its clock began.
pub(crate) fn blank(me: Replica) -> View {
    View {
        now: ms(10_000),
        me,
        cluster: None,
        core: empty_core(me).status(),
        stored: LogState::new(Identity::new(me)),
        applied: Index(0),
        leader_since: Duration::ZERO,
        timing: Timing::of(&Config::default()),
        self_heal: true,
    }
}

pub(crate) fn follower(id: u64) -> View {
    let mut view = View { cluster: Some(CLUSTER), applied: COMMIT, ..blank(replica(id)) };
    let (core, stored) = (&mut view.core, &mut view.stored);
    core.membership = voters(LogId::new(1, 5), 1..=3);
    (core.soft_state.role, core.soft_state.leader) = (Role::Follower, Some(NodeId(1)));
    (core.soft_state.term, core.last) = (Term(2), LogId::new(2, COMMIT));
    (core.commit, core.durable, stored.last, stored.hard_state.commit) =
        (COMMIT, COMMIT, COMMIT, COMMIT);
    view
}

/// Its followers are live, and hold the whole log.
pub(crate) fn leader() -> View {
    let mut view = follower(1);
    (view.core.soft_state.role, view.core.settled) = (Role::Leader, true);
    view.core.peers = [2, 3].map(|id| (NodeId(id), progress(COMMIT))).into();
    view
}

/// Only a core can make one of these, so this one has a sole voter add a learner.
fn progress(matched: Index) -> PeerStatus {
    let mut core = empty_core(replica(1));
    let settle = |core: &mut RawNode| {
        while let Some(ready) = core.ready() {
            ready.write.into_iter().for_each(|write| core.advance(write.id));
        }
    };
    core.found([(replica(1), address(1))]).unwrap();
    settle(&mut core);
    core.propose_conf_change(&[Change::AddLearner(replica(2), address(2))]).unwrap();
    settle(&mut core);
    let mut peer = core.status().peers[&NodeId(2)];
    (peer.matched, peer.live, peer.state) = (matched, true, PeerState::Replicate);
    peer
}

impl View {
    pub(crate) fn pass(&mut self, millis: u64) -> &View {
        self.now += ms(millis);
        self
    }

    pub(crate) fn without_leader(mut self) -> View {
        self.core.soft_state.leader = None;
        self
    }

    /// What a leader knows of a follower.
    pub(crate) fn peer(&mut self, id: u64) -> &mut PeerStatus {
        self.core.peers.entry(NodeId(id)).or_insert_with(|| progress(Index(0)))
    }

    /// Puts `changes` in force, as the core would, and leaves a joint membership.
    pub(crate) fn commit(&mut self, changes: &[Change]) {
        let next = self.membership().changed(changes).unwrap();
        self.core.membership = Arc::new(next.changed(&[Change::LeaveJoint]).unwrap_or(next));
    }
}

/// What a node knows once these members have just answered it.
pub(crate) fn peers_hearing(view: &View, ids: impl IntoIterator<Item = u64>) -> Peers {
    let addresses = Addresses::new(address(view.me.id.0), true);
    let mut peers = Peers { addresses, ..Peers::default() };
    for member in ids.into_iter().filter_map(|id| view.membership().replica(NodeId(id))) {
        peers.liveness.on_answer(view.now, view.membership(), member);
    }
    peers
}

/// The ids of reads, in the order in which they were asked for.
pub(crate) fn read_ids<const N: usize>() -> [ReadId; N] {
    let mut core = empty_core(replica(1));
    [(); N].map(|()| core.read_index(Duration::ZERO, Confirm::Quorum))
}

/// A snapshot through `index`, with so many bytes of state.
pub(crate) fn snapshot(index: u64, bytes: usize) -> SnapshotFile {
    let meta = SnapshotMeta { last: LogId::new(2, index), membership: follower(1).core.membership };
    let header = SnapshotHeader { cluster: CLUSTER, meta };
    let mut file = Snapshots::in_memory().create(&header).unwrap();
    file.write_all(&Vec::from_iter((0..bytes).map(|at| at as u8))).unwrap();
    file.finish().unwrap()
}

pub(crate) fn shared() -> Arc<Shared> {
    let rng = fastrand::Rng::with_seed(0);
    Arc::new(Shared::new(NodeId(1), Config::default(), rng, Snapshots::in_memory(), Hosting::Lone))
}

/// The caller's end of a request.
pub(crate) struct Call<T>(oneshot::Receiver<Result<T, Error>>);

pub(crate) fn call<T>() -> (Responder<T>, Call<T>) {
    let (responder, answer) = oneshot::channel();
    (responder, Call(answer))
}

impl<T> Call<T> {
    /// The answer, if there is one yet.
    pub(crate) fn answer(&mut self) -> Option<Result<T, Error>> {
        self.0.try_recv().ok()
    }
}

/// Asserts that a value matches a pattern, and shows the value if it does not.
macro_rules! assert_is {
    ($value:expr, $pattern:pat $(if $guard:expr)?) => {
        match $value {
            $pattern $(if $guard)? => {}
            other => panic!("{other:?} is not {}", stringify!($pattern $(if $guard)?)),
        }
    };
}
pub(crate) use assert_is;
