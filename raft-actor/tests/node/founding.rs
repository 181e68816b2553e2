//! A cluster is founded once, by all of its founders.

use crate::support::*;

#[tokio::test(start_paused = true)]
async fn founding_waits_for_every_founder_and_says_which_is_missing() {
    let mut world = World::new(3, |_| ());
    world.restart(1).await;
    let first = world.node(1);
    world.restart(2).await;
    assert_matches!(first.propose(small(9)).await, Err(Error::NotApplied(Cause::NoLeader)));
    assert_matches!(first.wait_for_leader().await, Err(Error::NotApplied(Cause::NoLeader)));
    assert_eq!(first.status().cluster, None);
    assert_says(first.status().waiting.unwrap(), "[3] have not");

    world.restart(3).await;
    world.write(3, 0..2).await;
    world.assert_holds(0..2).await;
    for status in world.nodes().iter().map(Node::status) {
        assert_eq!((status.cluster, status.voters), (first.status().cluster, ids([1, 2, 3])));
        assert_eq!(status.waiting, None);
    }
}

#[tokio::test(start_paused = true)]
async fn founders_with_different_lists_found_nothing() {
    let mut world = World::new(2, |_| ());
    world.restart(1).await;
    let first = world.node(1);
    let list = [(1, "node-1"), (2, "node-2"), (3, "node-3")];
    let second = world.outsider(2, "node-2").log_store(world.store(2)).founders(list);
    let second = second.spawn(Ledger::default()).await.unwrap();
    pass(10_000).await;
    for node in [first, second] {
        assert_eq!(node.status().cluster, None);
        assert_says(node.status().waiting.unwrap(), "list other founders");
    }
}

#[tokio::test(start_paused = true)]
async fn a_founder_that_crashes_before_its_founding_is_durable_leaves_one_cluster() {
    let mut world = World::new(3, |_| ());
    world.restart(1).await;
    world.faults(1).stuck = Some(Place::Write);
    world.restart(2).await;
    world.restart(3).await;
    pass(3000).await;
    assert!(world.faults(1).got_stuck);
    world.crash(1).await;
    world.faults(1).stuck = None;
    world.restart(1).await;
    world.write(2, 0..2).await;
    world.assert_holds(0..2).await;
}

#[tokio::test(start_paused = true)]
async fn two_empty_nodes_beside_a_survivor_found_nothing() {
    for survivor in 1..=3 {
        let mut world = World::of(3).await;
        world.write(survivor, 0..3).await;
        let cluster = world.node(survivor).status().cluster;
        let others = (1..=3).filter(|id| *id != survivor);
        for id in others.clone() {
            world.wipe(id).await;
        }
        for id in others.clone() {
            world.restart(id).await;
        }
        pass(10_000).await;
        for id in others {
            assert_matches!(world.node(id).propose(small(9)).await, Err(Error::NotApplied(_)));
            assert!([None, cluster].contains(&world.node(id).status().cluster));
            assert_says(world.node(id).status().waiting.unwrap(), "has no data");
        }
        assert_eq!(stale(&world.node(survivor)).await, [0, 1, 2]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_wiped_lone_founder_rejoins_the_cluster_that_it_grew() {
    let mut world = World::of(1).await;
    for id in [2, 3] {
        world.add_empty().await;
        world.node(1).add_voter(id, world.address(id)).await.unwrap();
    }
    world.write(1, 0..3).await;
    let cluster = world.node(1).status().cluster;
    world.wipe(1).await;
    world.restart(1).await;
    let node = world.node(1);
    world.wait_until("node 1 votes again", || node.status().role != Role::Learner).await;
    assert_eq!(node.status().cluster, cluster);
    world.assert_holds(0..3).await;
}

#[tokio::test(start_paused = true)]
async fn an_empty_node_with_no_founders_waits_to_be_added() {
    let mut world = World::of(1).await;
    let id = world.add_empty().await;
    let node = world.node(id);
    assert_matches!(node.campaign().await, Err(Error::NotApplied(Cause::NoLeader)));
    assert_eq!((node.status().cluster, node.status().term.0), (None, 0));
    assert_says(node.status().waiting.unwrap(), "waits to be added");
}

#[tokio::test(start_paused = true)]
async fn a_joiner_that_lists_founders_invents_no_membership() {
    let mut world = World::of(2).await;
    world.write(1, 0..3).await;
    let list = [(0, "new"), (1, "node-1"), (2, "node-2")];
    let joiner = world.outsider(0, "new").log_store(world.store(0)).founders(list);
    let joiner = joiner.spawn(Ledger::default()).await.unwrap();
    pass(5000).await;
    assert_eq!(joiner.status().cluster, None);
    world.node(2).add_voter(0, "new").await.unwrap();
    assert_eq!(read(&joiner).await.unwrap(), [0, 1, 2]);
}

#[tokio::test(start_paused = true)]
async fn a_node_that_began_with_no_network_can_grow() {
    let mut world = World::new(1, |_| ());
    let alone = Node::builder(1).log_store(world.store(1)).spawn(Ledger::default()).await.unwrap();
    alone.propose(small(0)).await.unwrap();
    assert_refused(alone.add_voter(2, "node-2").await, "no network");
    alone.shutdown().await.unwrap();

    world.restart(1).await;
    world.add_empty().await;
    world.node(1).add_voter(2, "node-2").await.unwrap();
    world.write(2, 1..2).await;
    world.assert_holds(0..2).await;
    assert_eq!(world.node(2).status().members[&NodeId(1)], world.address(1));
}

#[tokio::test(start_paused = true)]
async fn a_founder_that_stored_nothing_still_votes_after_the_membership_has_changed() {
    let mut world = World::new(3, |_| ());
    world.restart(2).await;
    world.faults(2).stuck = Some(Place::Write);
    world.restart(1).await;
    world.restart(3).await;
    world.node(1).campaign().await.unwrap();
    world.add_empty().await;
    world.node(1).add_learner(4, "node-4").await.unwrap();
    world.write(3, 0..1).await;

    world.crash(1).await;
    world.crash(2).await;
    world.faults(2).stuck = None;
    world.restart(2).await;
    assert_eq!(world.node(2).status().cluster, None);
    assert_eq!(read(&world.node(3)).await.unwrap(), [0]);
}
