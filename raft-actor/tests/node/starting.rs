//! Settings, runtimes and restarts.

use std::net::TcpListener;

use raft_actor::net::NetError;
use raft_actor::storage::{Snapshots, StorageError};
use raft_actor::{Builder, LocalNetwork, StartError};

use crate::support::*;

fn in_memory(id: u64) -> Builder<Ledger> {
    Node::builder(id).log_store(MemoryStore::default())
}

async fn refusal(builder: Builder<Ledger>) -> StartError {
    builder.spawn(Ledger::default()).await.unwrap_err()
}

async fn serve_many_callers() {
    let mut world = World::with(3, |config| config.request_timeout = ms(60_000)).await;
    let calls: Vec<_> = (0..300).map(|n| submit(world.node(n % 3 + 1), small(n))).collect();
    let mut values = vec![0; 300];
    for (n, call) in (0..).zip(calls) {
        let (value, length) = call.await.unwrap().unwrap();
        assert_eq!(value, n);
        values[length - 1] = n;
    }
    world.shutdown(1).await;
    world.restart(1).await;
    world.assert_holds(values).await;
}

#[tokio::test(flavor = "current_thread")]
async fn a_cluster_serves_on_the_current_thread_runtime() {
    serve_many_callers().await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_cluster_serves_on_the_multi_thread_runtime() {
    serve_many_callers().await;
}

#[tokio::test]
async fn one_voter_needs_no_network_and_its_first_read_after_a_restart_is_current() {
    let dir = tempfile::tempdir().unwrap();
    for round in 0..4 {
        let node = Node::builder(1).data_dir(dir.path()).spawn(Ledger::default()).await.unwrap();
        assert_eq!(read(&node).await.unwrap(), Vec::from_iter(0..round));
        node.propose(small(round)).await.unwrap();
        if round == 1 {
            node.snapshot().await.unwrap();
        }
        node.shutdown().await.unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn a_cluster_that_crashes_all_at_once_keeps_every_write() {
    let mut world = World::with(3, |config| {
        config.snapshot_after_commands = Some(25);
        config.raft.max_unapplied_bytes = 300;
    })
    .await;
    for round in 0..6 {
        world.write(round % 3 + 1, round * 10..round * 10 + 10).await;
        world.nodes().iter().for_each(Node::abort);
        for id in 1..=3 {
            world.restart(id).await;
        }
        assert_eq!(read(&world.node(3)).await.unwrap(), Vec::from_iter(0..round * 10 + 10));
    }
}

#[tokio::test(start_paused = true)]
async fn state_on_disk_skips_replay_and_what_it_lost_is_replayed() {
    let world = World::new(3, |_| ());
    world.faults(2).disk = Some(Disk::default());
    let mut world = world.start().await;
    world.write(2, 0..5).await;
    let older = world.faults(2).disk.clone();
    world.write(2, 5..8).await;

    // The state is ahead of the stored commit index.
    world.restart(2).await;
    world.assert_holds(0..8).await;
    assert_eq!(world.node(2).status().commands, 0);

    world.crash(2).await;
    world.faults(2).disk = older;
    world.restart(2).await;
    world.assert_holds(0..8).await;
    assert_eq!(world.node(2).status().commands, 3);
}

#[tokio::test(start_paused = true)]
async fn state_on_disk_that_is_past_its_snapshot_serves_reads_in_an_idle_cluster() {
    let (dir, world) = (tempfile::tempdir().unwrap(), World::new(3, |_| ()));
    world.faults(2).disk = Some(Disk::default());
    world.faults(2).snapshots = Some(Snapshots::in_dir(dir.path()));
    let mut world = world.start().await;
    // The write that records a slow snapshot also stores that the whole log is committed.
    world.faults(2).stuck = Some(Place::Snapshot);
    let node = world.node(2);
    let (covered, ()) = tokio::join!(node.snapshot(), async {
        world.write(2, 0..3).await;
        world.faults(2).stuck = None;
    });
    let applied = node.status().applied;
    assert!(covered.unwrap() < applied);
    world.restart(2).await;
    let node = world.node(2);
    assert_eq!(read(&node).await.unwrap(), [0, 1, 2]);
    assert_eq!(node.status().applied, applied);
}

#[tokio::test(start_paused = true)]
async fn a_lone_node_whose_state_outlived_its_log_says_so_and_starts_once_that_is_moved() {
    let (knobs, empty) = (Knobs::default(), MemoryStore::default());
    knobs.get().disk = Some(Disk::default());
    let node = in_memory(1).spawn(Ledger::new(knobs.clone())).await.unwrap();
    node.propose(small(1)).await.unwrap();
    node.shutdown().await.unwrap();
    let start = |ledger| Node::builder(1).log_store(empty.clone()).spawn(ledger);
    assert_says(start(Ledger::new(knobs)).await.unwrap_err(), "the log is empty");
    assert_eq!(start(Ledger::default()).await.unwrap().propose(small(7)).await.unwrap(), (7, 1));
}

#[tokio::test(start_paused = true)]
async fn state_on_disk_from_another_cluster_is_refused() {
    let (knobs, theirs) = (Knobs::default(), MemoryStore::default());
    knobs.get().disk = Some(Disk::default());
    let ours = in_memory(1).spawn(Ledger::new(knobs.clone())).await.unwrap();
    let other = Node::builder(1).log_store(theirs.clone()).spawn(Ledger::default()).await.unwrap();
    for node in [ours, other] {
        node.propose(small(1)).await.unwrap();
        node.shutdown().await.unwrap();
    }
    let mixed = Node::builder(1).log_store(theirs).spawn(Ledger::new(knobs)).await;
    assert_says(mixed.unwrap_err(), "which this log does not continue");
}

#[tokio::test(start_paused = true)]
async fn a_bad_setting_is_named() {
    type Edit = fn(&mut Config);
    let cases: [(Edit, &str); 8] = [
        (|c| c.raft.election_timeout = ms(100), "election_timeout"),
        (|c| (c.raft.lease_reads, c.raft.check_quorum) = (true, false), "check_quorum"),
        (|c| c.request_timeout = ms(0), "request_timeout"),
        (|c| c.operation_timeout = std::time::Duration::MAX, "operation_timeout"),
        (|c| c.max_pending_bytes = 10, "max_pending_bytes"),
        (|c| c.snapshot_chunk_bytes = 0, "snapshot_chunk_bytes"),
        (|c| c.snapshot_after_commands = Some(0), "snapshot_after_commands"),
        (|c| c.max_sessions = 0, "max_sessions"),
    ];
    for (edit, name) in cases {
        let error = refusal(in_memory(1).configure(edit)).await;
        assert_matches!(error, StartError::Settings(text) if text.contains(name));
    }
}

#[tokio::test(start_paused = true)]
async fn a_contradictory_description_is_refused() {
    let network = LocalNetwork::new();
    let wired = || in_memory(1).network(network.endpoint("a"));
    let cases = [
        (Node::builder(1), "exactly one"),
        (in_memory(1).log_store(MemoryStore::default()), "exactly one"),
        (wired().network(network.endpoint("b")), "at most one"),
        (in_memory(1).founders([(1, "a"), (2, "b")]), "other founders need"),
        (wired().founders([(2, "b"), (3, "c")]), "not among the founders"),
        (wired().founders([(1, "a"), (1, "b")]), "listed twice"),
        (wired().founders([(1, "a"), (2, "a")]), "two founders have the address"),
        (wired().founders([(1, "a"), (2, "")]), "bad address"),
    ];
    for (builder, reason) in cases {
        assert_says(refusal(builder).await, reason);
    }
}

#[tokio::test(start_paused = true)]
async fn a_member_of_a_larger_cluster_does_not_start_without_a_network() {
    let mut world = World::of(3).await;
    world.crash(2).await;
    assert_says(refusal(Node::builder(2).log_store(world.store(2))).await, "other voters");
}

#[tokio::test]
async fn a_taken_port_or_directory_is_refused_and_nothing_is_lost() {
    let dir = tempfile::tempdir().unwrap();
    let at = |id| Node::builder(id).data_dir(dir.path());
    let node = at(1).spawn(Ledger::default()).await.unwrap();
    node.propose(small(7)).await.unwrap();
    assert_says(refusal(at(1)).await, "in use");
    node.shutdown().await.unwrap();

    assert_matches!(refusal(at(2)).await, StartError::Storage(StorageError::WrongNode { .. }));
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let error = refusal(at(1).listen(taken.local_addr().unwrap().to_string())).await;
    assert_matches!(error, StartError::Network(NetError::AddressInUse(_)));
    let node = at(1).spawn(Ledger::default()).await.unwrap();
    assert_eq!(read(&node).await.unwrap(), [7]);
}
