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

/// Founded by nodes 1 and 2 and grown to five voters, with the founders then wiped and stopped.
async fn grown_and_wiped(leader: u64, settings: fn(&mut Config)) -> World {
    let mut world = World::with(2, settings).await;
    for id in 3..=5 {
        world.add_empty().await;
        world.node(1).add_voter(id, world.address(id)).await.unwrap();
    }
    world.node(1).transfer_leadership(leader).await.unwrap();
    world.write(leader, 0..3).await;
    world.converge().await;
    world.wipe(1).await;
    world.wipe(2).await;
    world
}

#[tokio::test(start_paused = true)]
async fn wiped_founders_heal_into_the_cluster_that_they_grew() {
    // With leases, the survivors wait out a whole timeout before they look for a new leader.
    let leases = |config: &mut Config| config.raft.lease_reads = true;
    let settings: [fn(&mut Config); 2] = [|_| (), leases];
    for (leader, settings) in (1..=3).flat_map(|leader| settings.map(|it| (leader, it))) {
        let mut world = grown_and_wiped(leader, settings).await;
        let cluster = world.node(3).status().cluster;
        for id in [2, 1] {
            world.restart(id).await;
        }
        for id in [1, 2] {
            ready(&world.node(id)).await;
            assert_eq!(world.node(id).status().cluster, cluster);
        }
        world.assert_holds(0..3).await;
    }
}

#[tokio::test(start_paused = true)]
async fn one_wiped_founder_that_hears_the_cluster_keeps_the_other_from_founding() {
    let mut world = grown_and_wiped(3, |_| ()).await;
    (3..=5).for_each(|id| world.network().cut(1, id));
    world.restart(1).await;
    // Node 1 has done its own listening by the time that node 2 starts.
    pass(3000).await;
    (3..=5).for_each(|id| world.network().cut_one_way(2, id));
    world.restart(2).await;
    pass(10_000).await;
    assert_eq!(world.node(1).status().cluster, None);
    assert_says(world.node(1).status().waiting.unwrap(), "[2] have heard from one that exists");
}

#[tokio::test(start_paused = true)]
async fn one_founder_that_is_never_to_found_prevents_a_second_cluster_behind_a_partition() {
    for careful in [1, 2] {
        let world = grown_and_wiped(3, |_| ()).await;
        (3..=5).for_each(|id| [1, 2].into_iter().for_each(|wiped| world.network().cut(wiped, id)));
        let mut nodes = Vec::new();
        for id in [1, 2] {
            let builder = world.outsider(id, &format!("node-{id}")).log_store(MemoryStore::new());
            let builder = builder.founders([(1, "node-1"), (2, "node-2")]);
            let builder = builder.configure(|config| config.never_found = id == careful);
            nodes.push(builder.spawn(Ledger::default()).await.unwrap());
        }
        pass(10_000).await;
        assert_eq!(nodes[0].status().cluster, None);
        assert_says(nodes[0].status().waiting.unwrap(), "never to found");
        world.network().heal();
        for node in &nodes {
            ready(node).await;
            assert_eq!(read(node).await.unwrap(), [0, 1, 2]);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn with_no_network_a_node_that_is_never_to_found_starts_only_on_its_data() {
    let store = MemoryStore::new();
    let start = |never| {
        let builder = Node::builder(1).log_store(store.clone());
        builder.configure(|config| config.never_found = never).spawn(Ledger::default())
    };
    assert_says(start(true).await.unwrap_err(), "never_found");
    let node = start(false).await.unwrap();
    node.propose(small(0)).await.unwrap();
    node.shutdown().await.unwrap();
    assert_eq!(read(&start(true).await.unwrap()).await.unwrap(), [0]);
}

#[tokio::test(start_paused = true)]
async fn a_second_cluster_that_was_founded_behind_a_partition_says_so() {
    let mut world = grown_and_wiped(3, |_| ()).await;
    (3..=5).for_each(|id| [1, 2].into_iter().for_each(|wiped| world.network().cut(wiped, id)));
    world.restart(1).await;
    world.restart(2).await;
    let (twin, real) = (world.node(1), world.node(3).status().cluster.unwrap());
    twin.wait_for_leader().await.unwrap();
    assert_eq!(twin.status().warnings, [""; 0]);
    let mut events = twin.events();
    world.network().heal();
    world.wait_until("it warns", || !twin.status().warnings.is_empty()).await;
    assert_says(&twin.status().warnings[0], &format!("of cluster {real} also looks for node 1"));
    assert!(drain(&mut events).iter().any(|event| matches!(event, Event::Warning { .. })));
}

#[tokio::test(start_paused = true)]
async fn listening_leaves_the_first_proposal_time_to_commit() {
    let mut world = World::new(3, |config| config.request_timeout = ms(1000));
    for id in 1..=3 {
        world.restart(id).await;
    }
    world.write(2, 0..1).await;
}

#[tokio::test(start_paused = true)]
async fn a_founder_that_answered_and_was_wiped_is_not_founded_with() {
    let mut world = World::new(3, |_| ());
    world.restart(1).await;
    world.restart(2).await;
    pass(3000).await;
    world.wipe(2).await;
    world.restart(3).await;
    pass(3000).await;
    assert_says(world.node(1).status().waiting.unwrap(), "[2] have not");
}

async fn without_a_list(world: &mut World, id: u64) -> Node<Ledger> {
    let builder = world.outsider(id, &format!("node-{id}")).log_store(world.store(id));
    builder.spawn(Ledger::default()).await.unwrap()
}

#[tokio::test(start_paused = true)]
async fn founders_with_no_list_are_welcomed_again() {
    let mut world = World::new(3, |_| ());
    world.restart(1).await;
    // The welcome follows this write.
    world.faults(1).stuck = Some(Place::Write);
    let others = [without_a_list(&mut world, 2).await, without_a_list(&mut world, 3).await];
    world.wait_until("node 1 has founded", || world.faults(1).got_stuck).await;
    world.network().isolate(1);
    world.faults(1).stuck = None;
    pass(50).await;
    world.network().heal();
    others[0].propose(small(0)).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_founder_that_stored_nothing_and_lost_its_list_is_welcomed_by_another() {
    let mut world = World::new(3, |_| ());
    world.restart(2).await;
    world.faults(2).stuck = Some(Place::Write);
    world.restart(1).await;
    world.restart(3).await;
    world.write(3, 0..1).await;
    world.crash(1).await;
    world.crash(2).await;
    world.wait_until("no one leads", || world.node(3).status().leader.is_none()).await;
    let second = without_a_list(&mut world, 2).await;
    assert_eq!(second.status().cluster, None);
    assert_eq!(read(&second).await.unwrap(), [0]);
}

#[tokio::test(start_paused = true)]
async fn listening_counts_towards_the_first_election_where_none_may_be_hurried() {
    let settings: [fn(&mut Config); 2] = [
        |config| (config.raft.lease_reads, config.request_timeout) = (true, ms(1500)),
        |config| (config.raft.pre_vote, config.request_timeout) = (false, ms(1500)),
    ];
    for settings in settings {
        let mut world = World::new(3, settings);
        for id in 1..=3 {
            world.restart(id).await;
        }
        world.write(2, 0..1).await;
    }
}

#[tokio::test(start_paused = true)]
async fn founders_say_so_if_the_lowest_has_no_list() {
    let mut world = World::new(2, |_| ());
    let _first = without_a_list(&mut world, 1).await;
    world.restart(2).await;
    pass(3000).await;
    assert_says(world.node(2).status().waiting.unwrap(), "[1] list no founders");
}
