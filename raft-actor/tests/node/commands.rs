//! Commands and states that cannot be carried, and where a command may be proposed.

use raft_actor::{Encoding, Replicated};
use serde::{Deserialize, Serialize};

use crate::support::*;

async fn alone<S: Replicated + Default>(store: &MemoryStore) -> Node<S> {
    Node::builder(1).log_store(store.clone()).spawn(S::default()).await.unwrap()
}

/// Bincode writes this, and cannot read it.
#[derive(Clone, Serialize, Deserialize)]
#[serde(untagged)]
enum Untagged {
    Number(u64),
}

#[derive(Clone, Default, Serialize, Deserialize)]
struct Hoard(Vec<Untagged>);

impl Replicated for Hoard {
    type Command = (u64, Option<Untagged>);
    type Output = usize;

    fn apply(&mut self, (number, _): Self::Command) -> usize {
        self.0.push(Untagged::Number(number));
        self.0.len()
    }
}

#[tokio::test(start_paused = true)]
async fn an_oversized_command_is_refused_and_the_largest_allowed_gets_through() {
    let world = World::with(3, |config| {
        (config.max_command_bytes, config.max_pending_bytes) = (2 << 20, 2 << 20);
    })
    .await;
    // One byte for the number, and five for the length of the padding.
    let error = world.node(2).propose(sized(9, (2 << 20) - 5)).await.unwrap_err();
    assert_matches!(error, Error::NotApplied(Cause::TooLarge { size, limit, .. }) if size == limit + 1);
    world.node(2).propose(sized(0, (2 << 20) - 6)).await.unwrap();
    world.assert_holds([0]).await;
}

#[tokio::test(start_paused = true)]
async fn a_command_that_cannot_be_decoded_again_never_reaches_the_log() {
    let node = alone::<Hoard>(&MemoryStore::default()).await;
    let outcome = node.propose((1, Some(Untagged::Number(1)))).await;
    assert_matches!(outcome, Err(Error::NotApplied(Cause::Encoding(_))));
    assert_eq!(node.propose((1, None)).await.unwrap(), 1);
}

#[tokio::test(start_paused = true)]
async fn a_state_that_does_not_survive_its_encoding_keeps_its_log() {
    let store = MemoryStore::default();
    let node = alone::<Hoard>(&store).await;
    let mut events = node.events();
    for number in 0..3 {
        node.propose((number, None)).await.unwrap();
        assert_unavailable(node.snapshot().await.map(drop), "does not survive its encoding");
    }
    assert!(drain(&mut events).iter().any(|event| matches!(event, Event::SnapshotFailed { .. })));
    assert_eq!((node.status().snapshot, node.status().first_index), (None, Index(1)));
    node.shutdown().await.unwrap();
    assert_eq!(alone::<Hoard>(&store).await.read(|hoard| hoard.0.len()).await.unwrap(), 3);
}

#[derive(Clone, Default, Serialize, Deserialize)]
struct Old(u64);

#[derive(Clone, Default, Serialize, Deserialize)]
struct New(u64);

#[derive(Serialize, Deserialize)]
enum OldCommand {
    Add(u64),
}

#[derive(Serialize, Deserialize)]
enum NewCommand {
    Add(u64),
    Double,
}

impl Replicated for Old {
    type Command = OldCommand;
    type Output = u64;

    fn apply(&mut self, OldCommand::Add(number): OldCommand) -> u64 {
        self.0 += number;
        self.0
    }
}

impl Replicated for New {
    type Command = NewCommand;
    type Output = u64;
    const ENCODING: Encoding = Encoding::Json;

    fn apply(&mut self, command: NewCommand) -> u64 {
        self.0 += if let NewCommand::Add(number) = command { number } else { self.0 };
        self.0
    }
}

#[tokio::test(start_paused = true)]
async fn a_replica_that_cannot_decode_an_entry_stops_and_a_newer_version_goes_on() {
    let mut cluster = TestCluster::new(3, |_| New::default()).start().await;
    cluster.shutdown(3).await;
    let old = Node::builder(3).log_store(cluster.store(3));
    let old =
        old.network(cluster.network().endpoint("node-3")).spawn(Old::default()).await.unwrap();
    assert_eq!(old.propose(OldCommand::Add(4)).await.unwrap(), 4);
    cluster.node(1).propose(NewCommand::Double).await.unwrap();
    let doubled_at = cluster.node(1).status().applied;
    cluster.node(1).propose(NewCommand::Add(1)).await.unwrap();

    assert_matches!(stopped(&old).await, StopReason::Undecodable { index, .. } if index == doubled_at);
    let peek = old.read_with(Consistency::Stale, |old| old.0).await;
    assert_matches!(peek, Err(Error::NotApplied(Cause::Stopped(_))));
    cluster.restart(3).await;
    assert_eq!(cluster.node(3).read(|new| new.0).await.unwrap(), 9);
}

#[tokio::test(start_paused = true)]
async fn snapshots_entries_and_answers_in_an_earlier_encoding_are_still_read() {
    let store = MemoryStore::default();
    let old = alone::<Old>(&store).await;
    let session = old.open_session().await.unwrap();
    old.propose_once(session, 1, OldCommand::Add(300)).await.unwrap();
    old.snapshot().await.unwrap();
    old.propose(OldCommand::Add(1)).await.unwrap();
    old.shutdown().await.unwrap();
    let new = alone::<New>(&store).await;
    assert_eq!(new.propose_once(session, 1, NewCommand::Add(300)).await.unwrap(), 300);
    assert_eq!(new.propose(NewCommand::Double).await.unwrap(), 602);
}

#[tokio::test(start_paused = true)]
async fn with_forwarding_off_a_follower_names_the_leader_and_still_reads() {
    let world = World::with(3, |config| config.raft.forward_proposals = false).await;
    let error = world.node(2).propose(small(9)).await.unwrap_err();
    assert_matches!(error, Error::NotApplied(Cause::NotLeader { leader: NodeId(1), .. }));
    let error = world.node(2).compare_digests().await.unwrap_err();
    assert_matches!(error, Error::NotApplied(Cause::NotLeader { leader: NodeId(1), .. }));
    world.write(1, 0..1).await;
    assert_eq!(read(&world.node(2)).await.unwrap(), [0]);
}

#[tokio::test(start_paused = true)]
async fn a_lone_proposal_waits_for_no_timer_on_any_node() {
    let world = World::of(3).await;
    let began = Instant::now();
    for id in 1..=3 {
        world.write(id, id..id + 1).await;
        assert_eq!(read(&world.node(id % 3 + 1)).await.unwrap().last(), Some(&id));
    }
    assert_eq!(began.elapsed(), ms(0));
}

#[tokio::test(start_paused = true)]
async fn a_dropped_call_disturbs_no_other_callers_answer() {
    let world = World::of(3).await;
    world.network().delay(1, 2, ms(20));
    let calls: Vec<_> = (0..20).map(|n| submit(world.node(2), small(n))).collect();
    pass(5).await;
    calls.iter().step_by(2).for_each(|call| call.abort());
    for (n, call) in (0..).zip(calls).skip(1).step_by(2) {
        assert_eq!(call.await.unwrap().unwrap(), (n, n as usize + 1));
    }
    world.assert_holds(0..20).await;
    assert_eq!(world.node(2).status().commands, 20);
}

#[derive(Clone, Default, Serialize, Deserialize)]
struct Roots(Vec<f64>);

impl Replicated for Roots {
    type Command = u32;
    type Output = ();
    const ENCODING: Encoding = Encoding::Json;

    fn apply(&mut self, count: u32) {
        self.0 = (0..count).map(|n| f64::from(n).sqrt() / 7.0).collect();
    }
}

#[tokio::test(start_paused = true)]
async fn floats_come_back_from_a_json_snapshot_bit_for_bit() {
    let store = MemoryStore::default();
    let node = alone::<Roots>(&store).await;
    node.propose(5000).await.unwrap();
    node.snapshot().await.unwrap();
    let before = node.read(|roots| roots.0.clone()).await.unwrap();
    node.shutdown().await.unwrap();
    assert!(alone::<Roots>(&store).await.read(|roots| roots.0 == before).await.unwrap());
}
