//! With `join`, nodes come and go by themselves, and an id returns only as a new incarnation.

use raft_actor::proto::Incarnation;
use raft_actor::storage::LogStore;

use crate::support::*;

const FOUNDERS: [(u64, &str); 3] = [(1, "node-1"), (2, "node-2"), (3, "node-3")];

/// Every node, founder or not, is started alike.
async fn open_cluster() -> TestCluster<Diary> {
    let cluster = diaries(3).configure(|config| config.join = true);
    let cluster =
        cluster.wire(|_, node, store, to| node.log_store(store).network(to).founders(FOUNDERS));
    let cluster = cluster.start().await;
    cluster.node(1).propose(Order::Write(0)).await.unwrap();
    cluster
}

async fn assert_voters<const N: usize>(cluster: &TestCluster<Diary>, voters: [u64; N]) {
    for id in voters {
        ready(&cluster.node(id)).await;
    }
    for id in voters {
        let written = values(&cluster.node(id)).await;
        let status = cluster.node(id).status();
        assert_eq!((status.voters, status.learners, written), (ids(voters), vec![], vec![0]));
    }
}

/// The node must have stopped.
async fn incarnation(cluster: &mut TestCluster<Diary>, id: u64) -> Incarnation {
    let mut store = cluster.store(id);
    let state = store.load().await.unwrap().unwrap();
    store.close().await.unwrap();
    state.identity.replica.incarnation
}

async fn waits_with(cluster: &TestCluster<Diary>, node: &Node<Diary>, part: &str) {
    pass(10_000).await;
    assert_says(node.status().waiting.unwrap(), part);
    assert_eq!(cluster.leader().await.status().members.len(), 3);
}

#[tokio::test(start_paused = true)]
async fn nodes_join_and_leave_together_and_return_with_their_old_stores_or_empty_ones() {
    let mut cluster = open_cluster().await;
    let mut former = Vec::new();
    for wiped in [None, Some(4), None, Some(5)] {
        if let Some(id) = wiped {
            cluster.wipe(id).await;
        }
        cluster.restart(4).await;
        cluster.restart(5).await;
        assert_voters(&cluster, [1, 2, 3, 4, 5]).await;
        let (four, five) = (cluster.node(4), cluster.node(5));
        four.campaign().await.unwrap();
        tokio::try_join!(four.leave(), five.leave()).unwrap();
        assert_matches!(four.status().stopped, Some(StopReason::Removed));
        four.leave().await.unwrap();
        assert_voters(&cluster, [1, 2, 3]).await;
        for id in [4, 5] {
            let incarnation = incarnation(&mut cluster, id).await;
            assert!(!former.contains(&incarnation));
            former.push(incarnation);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_node_that_is_removed_as_it_serves_stops_and_one_that_was_down_returns() {
    let mut cluster = open_cluster().await;
    cluster.node(1).remove(3).await.unwrap();
    assert_matches!(stopped(&cluster.node(3)).await, StopReason::Removed);
    cluster.restart(3).await;
    assert_voters(&cluster, [1, 2, 3]).await;

    cluster.crash(3).await;
    let before = incarnation(&mut cluster, 3).await;
    cluster.leader().await.remove(3).await.unwrap();
    cluster.restart(3).await;
    assert_voters(&cluster, [1, 2, 3]).await;
    cluster.crash(3).await;
    assert_ne!(incarnation(&mut cluster, 3).await, before);
}

#[tokio::test(start_paused = true)]
async fn a_member_that_has_missed_a_return_cannot_dismiss_the_node() {
    let mut cluster = open_cluster().await;
    cluster.restart(4).await;
    ready(&cluster.node(4)).await;
    cluster.node(4).leave().await.unwrap();
    cluster.converge().await;
    cluster.shutdown(3).await;
    cluster.restart(4).await;
    ready(&cluster.node(4)).await;

    // Only node 3, which holds that id 4 is retired, is left to answer it.
    cluster.crash(1).await;
    cluster.crash(2).await;
    cluster.restart(3).await;
    pass(20_000).await;
    assert!(cluster.node(4).status().stopped.is_none());
    cluster.shutdown(4).await;
    let before = incarnation(&mut cluster, 4).await;
    cluster.restart(4).await;
    pass(20_000).await;
    cluster.shutdown(4).await;
    assert_eq!(incarnation(&mut cluster, 4).await, before);
}

#[tokio::test(start_paused = true)]
async fn founders_that_have_all_left_come_back_empty_and_found_nothing() {
    let mut cluster = open_cluster().await;
    cluster.restart(4).await;
    ready(&cluster.node(4)).await;
    for id in 1..=3 {
        cluster.node(id).leave().await.unwrap();
        cluster.wipe(id).await;
    }
    assert_refused(cluster.node(4).leave().await, "no voter");
    for id in 1..=3 {
        cluster.restart(id).await;
    }
    assert_voters(&cluster, [1, 2, 3, 4]).await;
}

#[tokio::test(start_paused = true)]
async fn a_node_may_ask_before_the_founding_and_be_wiped_later() {
    let cluster = diaries(3).configure(|config| config.join = true);
    let mut cluster =
        cluster.wire(|_, node, store, to| node.log_store(store).network(to).founders(FOUNDERS));
    cluster.restart(4).await;
    pass(10_000).await;
    assert_says(cluster.node(4).status().waiting.unwrap(), "asks to join");
    let mut cluster = cluster.start().await;
    cluster.node(1).propose(Order::Write(0)).await.unwrap();
    assert_voters(&cluster, [1, 2, 3, 4]).await;
    cluster.wipe(4).await;
    cluster.restart(4).await;
    assert_voters(&cluster, [1, 2, 3, 4]).await;
}

#[tokio::test(start_paused = true)]
async fn a_store_that_another_has_replaced_can_take_its_place_back_as_a_new_incarnation() {
    let mut cluster = open_cluster().await;
    cluster.shutdown(3).await;
    let (old, before) = (cluster.store(3), incarnation(&mut cluster, 3).await);
    cluster.wipe(3).await;
    cluster.restart(3).await;
    assert_voters(&cluster, [1, 2, 3]).await;
    cluster.crash(3).await;

    let builder =
        Node::builder(3).log_store(old.clone()).network(cluster.network().endpoint("node-3"));
    let builder = builder.founders(FOUNDERS).configure(|config| config.join = true);
    let node = builder.spawn(Diary::default()).await.unwrap();
    ready(&node).await;
    node.shutdown().await.unwrap();
    assert_ne!(old.clone().load().await.unwrap().unwrap().identity.replica.incarnation, before);
}

fn applicant(cluster: &TestCluster<Diary>, id: u64, at: &str) -> raft_actor::Builder<Diary> {
    let builder = Node::builder(id).log_store(MemoryStore::new()).founders(FOUNDERS);
    builder.network(cluster.network().endpoint(at)).configure(|config| config.join = true)
}

#[tokio::test(start_paused = true)]
async fn a_cluster_without_the_setting_takes_no_one_in() {
    let cluster = diaries(3).start().await;
    let node = applicant(&cluster, 4, "node-4").spawn(Diary::default()).await.unwrap();
    waits_with(&cluster, &node, "started without `join`").await;
    cluster.node(1).add_voter(4, "node-4").await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_second_process_with_a_members_id_does_not_take_its_place_even_while_it_is_down() {
    let mut cluster = open_cluster().await;
    cluster.restart(4).await;
    ready(&cluster.node(4)).await;
    cluster.node(3).leave().await.unwrap();
    cluster.crash(4).await;
    let twin = applicant(&cluster, 4, "elsewhere").spawn(Diary::default()).await.unwrap();
    waits_with(&cluster, &twin, "a member already, at node-4").await;
    assert_eq!(cluster.node(1).status().members[&NodeId(4)].as_str(), "node-4");
}

#[tokio::test(start_paused = true)]
async fn an_old_binary_that_asks_to_join_stops_with_the_cause() {
    let cluster = open_cluster().await;
    let old = applicant(&cluster, 4, "node-4").configure(|config| config.app_version = Some(2));
    let old = old.spawn(Diary::default()).await.unwrap();
    assert_matches!(stopped(&old).await, StopReason::TooOld { declared: 2, cluster: 3, .. });
    assert_voters(&cluster, [1, 2, 3]).await;
}

#[tokio::test(start_paused = true)]
#[should_panic = "a node that joins needs an address that others can reach"]
async fn a_node_that_could_not_say_where_it_is_does_not_start() {
    let mut world = World::new(3, |config| config.join = true);
    world.faults(4).lists = Some(FOUNDERS.into());
    world.faults(4).is_behind_proxy = true;
    world.faults(4).inner_is_wildcard = true;
    world.restart(4).await;
}

#[tokio::test(start_paused = true)]
async fn a_node_says_so_when_the_leader_runs_the_first_release() {
    for old in [&[1][..], &[1, 2, 3]] {
        let mut world = World::with(3, |config| config.join = true).await;
        old.iter().for_each(|id| world.faults(*id).speaks_1 = true);
        world.faults(4).lists = Some(FOUNDERS.into());
        world.restart(4).await;
        pass(5000).await;
        assert_says(world.node(4).status().waiting.unwrap(), "runs a release that takes no one in");
    }
}

#[tokio::test(start_paused = true)]
async fn a_node_with_no_founders_can_be_added_as_a_learner_and_stays_one() {
    let mut world = World::with(3, |config| config.join = true).await;
    world.faults(4).lists = Some(Vec::new());
    world.restart(4).await;
    world.node(2).add_learner(4, "node-4").await.unwrap();
    pass(5000).await;
    assert_eq!(world.node(1).status().learners, ids([4]));
}

#[tokio::test(start_paused = true)]
async fn with_no_healing_a_wiped_node_says_so_and_joins_again_once_it_is_removed() {
    let mut world = World::with(3, |it| (it.join, it.self_heal) = (true, false)).await;
    world.faults(4).lists = Some(FOUNDERS.into());
    world.restart(4).await;
    ready(&world.node(4)).await;
    world.wipe(4).await;
    world.restart(4).await;
    pass(5000).await;
    assert_says(world.node(4).status().waiting.unwrap(), "self-healing is off");
    world.node(1).remove(4).await.unwrap();
    ready(&world.node(4)).await;
}

#[tokio::test(start_paused = true)]
async fn a_cluster_behind_proxies_takes_a_node_in() {
    for size in [1, 3] {
        let world = World::new(size, |config| config.join = true);
        (1..=size).for_each(|id| world.faults(id).is_behind_proxy = true);
        world.faults(4).lists = Some(FOUNDERS[..size as usize].into());
        let mut world = world.start().await;
        world.restart(4).await;
        ready(&world.node(4)).await;
    }
}
