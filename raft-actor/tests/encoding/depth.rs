//! Deep values. An overflow aborts this whole program, so that is how these tests would fail.

use std::io::Read;
use std::time::Duration;

use futures::FutureExt;
use metrics_exporter_prometheus::PrometheusBuilder;
use raft_actor::{
    Applied, Batch, BoxError, Cause, Encoding, Error, Event, MemoryStore, Node, Replicated,
    Restore, Snapshot, StateMachine,
};
use raft_testkit::TestCluster;
use serde::{Deserialize, Serialize};
use serde_json::{Value as Json, json};

use crate::support::*;

const STATE_LIMIT: usize = 50_000;
/// Too deep to drop on a thread's own stack, even in an optimised build.
const ABYSS: usize = 300_000;

const fn command_limit(encoding: usize) -> usize {
    if encoding == JSON { 112 } else { 1_000 }
}

#[tokio::test(start_paused = true)]
async fn a_command_over_the_depth_limit_is_refused_and_one_at_it_reaches_every_replica() {
    async fn check<const E: usize>() {
        let cluster = TestCluster::new(3, |_| Bare::<_, E>(Chain::End)).start().await;
        let limit = command_limit(E);
        for length in [limit + 1, 50_000, ABYSS] {
            let outcome = cluster.node(2).propose(Chain::of(length)).await.map(Chain::unwind);
            assert_not_applied(outcome, &format!("the depth limit is {limit} levels"));
        }
        cluster.node(2).propose(Chain::of(limit)).await.unwrap();
        for node in cluster.nodes() {
            assert_eq!(node.read(|bare| bare.0.len()).await.unwrap(), limit);
            node.snapshot().await.unwrap();
        }
    }
    in_each_encoding!(check);
}

#[tokio::test(start_paused = true)]
async fn a_deep_command_that_is_refused_for_another_reason_is_dropped_safely() {
    let cluster = TestCluster::new(3, |_| Bare::<_, BINCODE>(Chain::End))
        .configure(|config| (config.max_command_bytes, config.max_pending_bytes) = (900, 900));
    let cluster = cluster.start().await;
    let node = cluster.node(1);
    let session = node.open_session().await.unwrap();
    let outcome = node.propose_once(session, 0, Chain::of(ABYSS)).await;
    assert_not_applied(outcome.map(Chain::unwind), "start at 1");
    let outcome = node.propose_batch([1, ABYSS, ABYSS].map(Chain::of)).await;
    assert_not_applied(outcome.map(drop), "command 2 of the batch: it is nested too deeply");
    assert_eq!(node.status().commands, 0);

    cluster.network().isolate(1);
    let mut waiting = Vec::new();
    let overloaded = (0..100_000).any(|_| {
        let mut call = tokio::task::unconstrained(node.propose(Chain::of(100))).boxed();
        let refused = (&mut call).now_or_never().is_some();
        waiting.push(call);
        refused
    });
    assert!(overloaded);
    assert_not_applied(node.propose(Chain::of(ABYSS)).await.map(Chain::unwind), "overloaded");
    assert_not_applied(node.propose_batch([Chain::of(ABYSS)]).await.map(drop), "overloaded");
}

/// Each level takes tens of kilobytes of stack to decode.
#[derive(Clone, Default, Serialize, Deserialize)]
struct Bulky {
    next: Option<Box<Bulky>>,
    table: Option<[[u64; 32]; 32]>,
}

#[test]
fn an_accepted_command_needs_nothing_of_the_stacks_of_the_threads_that_carry_it() {
    let run = async {
        let node = alone(&MemoryStore::new(), Bare::<_, BINCODE>(Box::<Bulky>::default())).await;
        let wrap = |next, _| Box::new(Bulky { next: Some(next), table: None });
        node.propose((0..400).fold(Box::default(), wrap)).await.unwrap();
        node.snapshot().await.unwrap();
        let length = |bare: &Bare<Box<Bulky>, BINCODE>| {
            std::iter::successors(bare.0.next.as_ref(), |bulky| bulky.next.as_ref()).count()
        };
        assert_eq!(node.read(length).await.unwrap(), 400);
    };
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    runtime.enable_time().start_paused(true).build().unwrap().block_on(run);
}

#[tokio::test(start_paused = true)]
async fn the_deepest_json_command_fits_in_a_snapshot_however_far_down_it_is_kept() {
    fn nest(value: Json, levels: usize) -> Json {
        (0..levels).fold(value, |value, _| Json::Array(vec![value]))
    }

    #[derive(Clone, Default, Serialize, Deserialize)]
    struct Cellar(Json);

    impl Replicated for Cellar {
        type Command = Json;
        type Output = ();
        const ENCODING: Encoding = Encoding::Json;

        fn apply(&mut self, value: Json) {
            self.0 = nest(value, 100);
        }
    }

    let (store, limit) = (MemoryStore::new(), command_limit(JSON));
    let node = alone(&store, Cellar::default()).await;
    node.propose(nest(json!(7), limit)).await.unwrap();
    node.snapshot().await.unwrap();
    assert_not_applied(node.propose(nest(json!(7), 126)).await, "the depth limit is 112");
    node.shutdown().await.unwrap();
    let node = alone(&store, Cellar::default()).await;
    assert!(node.read(|cellar| cellar.0 == nest(json!(7), limit + 100)).await.unwrap());
}

#[tokio::test(start_paused = true)]
async fn a_state_at_the_depth_limit_is_saved_and_one_over_it_keeps_its_log() {
    async fn check<const E: usize>() {
        let store = MemoryStore::new();
        let node = alone(&store, Grower::<E>::default()).await;
        node.propose(STATE_LIMIT).await.unwrap();
        let saved = node.snapshot().await.unwrap();
        node.shutdown().await.unwrap();

        let node = alone(&store, Grower::<E>::default()).await;
        assert_eq!(node.read(|grower| grower.0.len()).await.unwrap(), STATE_LIMIT);
        for length in [STATE_LIMIT + 1, ABYSS] {
            node.propose(length).await.unwrap();
            assert_not_applied(node.snapshot().await, "the depth limit is 50000 levels");
        }
        assert_eq!(node.status().snapshot, Some(saved));
        node.abort();
        node.stopped().await;

        let node = alone(&store, Grower::<E>::default()).await;
        assert_eq!(node.read(|grower| grower.0.len()).await.unwrap(), ABYSS);
        node.propose(3).await.unwrap();
        assert!(node.snapshot().await.unwrap() > saved);
    }
    in_each_encoding!(check);
}

#[tokio::test(start_paused = true)]
async fn a_state_that_is_too_deep_raises_the_alert_and_is_tried_again_only_now_and_then() {
    let recorder = PrometheusBuilder::new().build_recorder();
    let _recording = metrics::set_default_local_recorder(&recorder);
    let node = Node::builder(1).log_store(MemoryStore::new());
    let node = node.configure(|config| config.snapshot_after_commands = Some(1));
    let node = node.spawn(Grower::<BINCODE>::default()).await.unwrap();
    let mut events = node.events();
    node.propose(100_000).await.unwrap();
    tokio::time::sleep(Duration::from_secs(20)).await;
    node.shutdown().await.unwrap();

    let mut failures = 0;
    while let Some(event) = events.next().await {
        if let Event::SnapshotFailed { reason, .. } = event {
            assert_says(reason, "nested too deeply");
            failures += 1;
        }
    }
    assert!((2..=5).contains(&failures), "{failures} snapshots failed in 20 s");
    let page = recorder.handle().render();
    let counted = |line: &str| {
        line.starts_with("raft_snapshots_failed_total") && line.ends_with(&format!(" {failures}"))
    };
    assert!(page.lines().any(counted), "{page}");
}

#[tokio::test(start_paused = true)]
async fn a_snapshot_from_the_leader_replaces_a_deep_state() {
    let cluster = TestCluster::new(3, |_| Grower::<BINCODE>::default()).start().await;
    let (leader, follower) = (cluster.leader().await, cluster.followers().await.remove(0));
    leader.propose(ABYSS).await.unwrap();
    assert_eq!(follower.read(|grower| grower.0.len()).await.unwrap(), ABYSS);
    cluster.network().isolate(follower.id());
    tokio::time::sleep(Duration::from_secs(3)).await;
    for length in [1, 2] {
        leader.propose(length).await.unwrap();
        leader.snapshot().await.unwrap();
    }
    cluster.network().heal();
    cluster.converge().await;
    assert_eq!(follower.read(|grower| grower.0.len()).await.unwrap(), 2);
    assert!(follower.status().snapshot.is_some());
}

/// Answers with a chain of the length that is asked for.
#[derive(Clone, Serialize, Deserialize)]
struct Smith;

impl Replicated for Smith {
    type Command = usize;
    type Output = Chain;

    fn apply(&mut self, length: usize) -> Chain {
        Chain::of(length)
    }
}

#[tokio::test(start_paused = true)]
async fn an_output_that_is_too_deep_is_given_once_and_not_remembered() {
    let cluster = TestCluster::new(3, |_| Smith).start().await;
    let session = cluster.node(1).open_session().await.unwrap();
    let ask = async |id: u64, number, length| {
        cluster.node(id).propose_once(session, number, length).await.map(Chain::unwind)
    };
    assert_eq!(ask(1, 1, ABYSS).await.unwrap(), ABYSS);
    assert!(matches!(ask(2, 1, 0).await, Err(Error::OutcomeUnknown(Cause::AnswerForgotten))));
    assert_eq!(ask(1, 2, 1_000).await.unwrap(), 1_000);
    assert_eq!(ask(2, 2, 0).await.unwrap(), 1_000);
}

#[tokio::test(start_paused = true)]
async fn a_deep_output_whose_caller_has_gone_is_dropped_safely() {
    let node = alone(&MemoryStore::new(), Smith).await;
    node.propose(0).await.unwrap();
    assert!(node.propose(ABYSS).now_or_never().is_none());
    node.propose(0).await.unwrap();
    assert_eq!(node.status().commands, 3);
}

/// Writes its own snapshots, and applies on a thread of its own.
#[derive(Default)]
struct ByHand(Chain);

impl StateMachine for ByHand {
    type Command = usize;
    type Output = ();
    const BLOCKING: bool = true;

    async fn apply(&mut self, mut batch: Batch<Self>) -> Result<Applied<Self>, BoxError> {
        while let Some((length, reply)) = batch.next_command() {
            self.0 = Chain::of(length);
            reply.send(());
        }
        batch.finish()
    }

    fn snapshot(&self) -> Result<Snapshot, BoxError> {
        let chain = self.0.clone();
        Ok(Snapshot::new(move |out| {
            let mut bytes = Vec::new();
            Encoding::Bincode.encode(&chain, &mut bytes)?;
            Ok(out.write_all(&bytes)?)
        }))
    }

    fn restore(&mut self, mut snapshot: Restore<'_>) -> Result<(), BoxError> {
        let mut bytes = Vec::new();
        snapshot.read_to_end(&mut bytes)?;
        Encoding::Bincode.decode(&bytes).map(|chain| self.0 = chain)
    }
}

#[tokio::test]
async fn a_state_machine_that_writes_its_own_snapshots_gets_the_large_stacks_too() {
    let store = MemoryStore::new();
    let start = || {
        let node = Node::builder(1).log_store(store.clone());
        node.configure(|config| config.request_timeout = Duration::from_secs(60))
            .spawn(ByHand::default())
    };
    let node = start().await.unwrap();
    node.propose(100_000).await.unwrap();
    node.snapshot().await.unwrap();
    node.shutdown().await.unwrap();
    assert_eq!(start().await.unwrap().read(|by_hand| by_hand.0.len()).await.unwrap(), 100_000);
}
