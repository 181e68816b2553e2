//! Nodes that come back without their data, or with the wrong data.

use std::path::{Path, PathBuf};

use raft_actor::{LocalNetwork, StartError};

use crate::support::*;

async fn wait_for_vote(world: &World, id: u64) {
    let node = world.node(id);
    world.wait_until("it is a voter again", || node.status().role != Role::Learner).await;
}

#[tokio::test(start_paused = true)]
async fn a_wiped_node_comes_back_as_a_voter_with_no_operator() {
    for (id, compact) in [(1, false), (3, false), (3, true)] {
        let mut world = World::of(3).await;
        match compact {
            true => world.write_and_compact(&[1, 2], 0..3).await,
            false => world.write(id, 0..3).await,
        }
        world.wipe(id).await;
        world.restart(id).await;
        let began = Instant::now();
        wait_for_vote(&world, id).await;
        assert!(began.elapsed() < ms(5000));
        world.assert_holds(0..3).await;
        world.node(2).transfer_leadership(id).await.unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn two_wiped_voters_of_five_and_a_wiped_learner_get_their_own_places_back() {
    let mut world = World::of(6).await;
    world.node(1).demote(6).await.unwrap();
    world.write(1, 0..3).await;
    for id in [1, 4, 6] {
        world.wipe(id).await;
        world.restart(id).await;
    }
    wait_for_vote(&world, 1).await;
    wait_for_vote(&world, 4).await;
    pass(5000).await;
    world.assert_holds(0..3).await;
    assert_eq!(world.node(6).status().learners, ids([6]));
}

#[tokio::test(start_paused = true)]
async fn healing_survives_a_second_wipe_or_a_new_leader_at_any_moment() {
    for moment in (0..1800).step_by(100) {
        let mut world = World::of(3).await;
        world.network().delay(1, 2, ms(30));
        world.write(3, 0..2).await;
        world.wipe(3).await;
        world.restart(3).await;
        pass(moment).await;
        if moment % 200 == 0 {
            world.wipe(3).await;
            world.restart(3).await;
        } else {
            world.restart(1).await;
        }
        wait_for_vote(&world, 3).await;
        world.assert_holds(0..2).await;
    }
}

#[tokio::test(start_paused = true)]
async fn an_empty_node_at_a_new_address_takes_a_dead_members_place() {
    let mut world = World::of(3).await;
    world.write(3, 0..2).await;
    world.crash(3).await;
    let heir = world.outsider(3, "heir").log_store(MemoryStore::default());
    let heir = heir.spawn(Ledger::default()).await.unwrap();
    world.node(2).add_voter(3, "heir").await.unwrap();
    // Success means that it can stand in for another voter.
    world.crash(1).await;
    assert_eq!(heir.propose(small(2)).await.unwrap(), (2, 3));
}

#[tokio::test(start_paused = true)]
async fn a_wiped_node_does_not_help_to_lose_a_write() {
    let mut world = World::of(3).await;
    world.crash(3).await;
    world.write(1, 0..1).await;
    world.crash(1).await;
    world.wipe(2).await;
    for id in [2, 3] {
        world.restart(id).await;
    }
    pass(10_000).await;
    for id in [2, 3] {
        assert_matches!(read(&world.node(id)).await, Err(Error::NotApplied(Cause::NoLeader)));
    }
    assert_says(world.node(2).status().waiting.unwrap(), "waits for a majority");
    world.restart(1).await;
    wait_for_vote(&world, 2).await;
    world.assert_holds([0]).await;
}

#[tokio::test(start_paused = true)]
async fn a_node_whose_state_on_disk_outlived_its_log_applies_nothing_twice() {
    let world = World::new(3, |_| ());
    world.faults(3).disk = Some(Disk::default());
    let mut world = world.start().await;
    world.write(3, 0..3).await;
    world.wipe(3).await;
    world.restart(3).await;
    wait_for_vote(&world, 3).await;
    world.write(3, 3..4).await;
    world.assert_holds(0..4).await;
}

#[tokio::test(start_paused = true)]
async fn with_self_healing_off_a_wiped_node_stays_out_and_says_what_to_do() {
    let mut world = World::with(3, |config| config.self_heal = false).await;
    world.wipe(3).await;
    world.restart(3).await;
    let node = world.node(3);
    pass(20_000).await;
    world.write(1, 0..1).await;
    assert_eq!(node.status().cluster, None);
    assert_says(node.status().waiting.unwrap(), "self-healing is off");
    assert_refused(world.node(1).add_voter(3, "node-3").await, "self-healing is off");
    world.node(1).remove(3).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn with_self_healing_off_an_empty_node_is_not_given_a_members_address() {
    let mut world = World::with(3, |config| config.self_heal = false).await;
    world.crash(3).await;
    let heir = world.outsider(3, "heir").log_store(MemoryStore::default());
    let _heir = heir.spawn(Ledger::default()).await.unwrap();
    assert_refused(world.node(1).add_voter(3, "heir").await, "self-healing is off");
    assert_refused(world.node(1).set_address(3, "heir").await, "self-healing is off");
    assert_eq!(world.node(1).status().members[&NodeId(3)], world.address(3));
}

#[tokio::test(start_paused = true)]
async fn a_second_process_with_a_members_id_displaces_no_one() {
    let world = World::of(3).await;
    let founders = [(1, "node-1"), (2, "node-2"), (3, "twin")];
    let twin = world.outsider(3, "twin").log_store(MemoryStore::default()).founders(founders);
    let twin = twin.spawn(Ledger::default()).await.unwrap();
    pass(10_000).await;
    assert_unavailable(world.node(1).add_voter(3, "twin").await, "still running");
    world.write(3, 0..1).await;
    assert_eq!((world.node(3).status().role, twin.status().cluster), (Role::Follower, None));
}

#[tokio::test(start_paused = true)]
async fn the_old_data_of_a_healed_node_stops_when_it_returns() {
    let mut world = World::of(3).await;
    let old = world.store(3);
    world.wipe(3).await;
    world.restart(3).await;
    wait_for_vote(&world, 3).await;
    let ghost = world.outsider(3, "ghost").log_store(old).spawn(Ledger::default()).await.unwrap();
    assert_matches!(stopped(&ghost).await, StopReason::Replaced);
    world.write(3, 0..1).await;
}

#[tokio::test(start_paused = true)]
async fn a_rolled_back_log_stops_its_node() {
    use raft_actor::storage::LogStore;

    let mut world = World::of(3).await;
    world.crash(3).await;
    let earlier = world.store(3).load().await.unwrap().unwrap();
    world.restart(3).await;
    world.write(3, 0..3).await;
    pass(200).await;
    world.crash(3).await;
    let mut store = world.store(3);
    store.load().await.unwrap();
    store.write(earlier, Vec::new()).await.unwrap();
    drop(store);
    world.restart(3).await;
    assert_matches!(stopped(&world.node(3)).await, StopReason::RolledBack);
    world.assert_holds(0..3).await;
}

#[tokio::test(start_paused = true)]
async fn another_clusters_data_is_refused_and_left_alone() {
    let (mut world, mut other) = (World::of(3).await, World::of(3).await);
    other.write(3, 7..9).await;
    other.shutdown(3).await;
    world.crash(3).await;
    let stray = world.outsider(3, "node-3").log_store(other.store(3));
    let stray = stray.spawn(Ledger::default()).await.unwrap();
    let (mut events, terms) = (world.node(1).events(), world.terms());
    pass(10_000).await;
    world.write(1, 0..1).await;
    assert_says(stray.status().waiting.unwrap(), "belongs to cluster");
    assert!(
        drain(&mut events).iter().any(|e| matches!(e, Event::PeerRefused { peer: NodeId(3), .. }))
    );
    assert_eq!(world.terms(), terms);
    stray.shutdown().await.unwrap();
    other.restart(3).await;
    other.assert_holds(7..9).await;
}

fn files_under(path: &Path) -> Vec<PathBuf> {
    match std::fs::read_dir(path) {
        Ok(entries) => entries.flat_map(|entry| files_under(&entry.unwrap().path())).collect(),
        Err(_) => vec![path.into()],
    }
}

#[tokio::test]
async fn a_damaged_directory_is_set_aside_only_with_self_healing_on() {
    let (dir, network) = (tempfile::tempdir().unwrap(), LocalNetwork::new());
    let start = async |id: u64, self_heal| {
        let builder = Node::builder(id).data_dir(dir.path().join(id.to_string()));
        let builder = builder.founders([(1, "1"), (2, "2"), (3, "3")]).configure(|config| {
            (config.self_heal, config.request_timeout) = (self_heal, ms(60_000));
        });
        builder.network(network.endpoint(id.to_string())).spawn(Ledger::default()).await
    };
    let (_one, _two, three) =
        tokio::try_join!(start(1, true), start(2, true), start(3, true)).unwrap();
    for n in 0..5 {
        three.propose(sized(n, 100)).await.unwrap();
    }
    three.shutdown().await.unwrap();

    let damage = |path: PathBuf| {
        let mut bytes = std::fs::read(&path).unwrap();
        let at = bytes.windows(100).position(|window| window == [b'x'; 100])?;
        bytes[at] ^= 1;
        std::fs::write(path, &bytes).unwrap();
        Some(bytes)
    };
    let damaged = files_under(&dir.path().join("3")).into_iter().find_map(damage).unwrap();
    assert_matches!(start(3, false).await, Err(StartError::Storage(error)) if error.is_corruption());

    let three = start(3, true).await.unwrap();
    assert_eq!(read(&three).await.unwrap(), [0, 1, 2, 3, 4]);
    let mut watch = three.watch();
    let voter = watch.wait_for(|status| status.role != Role::Learner);
    drop(tokio::time::timeout(ms(60_000), voter).await.unwrap().unwrap());
    let kept = |path: &PathBuf| std::fs::read(path).is_ok_and(|bytes| bytes == damaged);
    assert!(files_under(dir.path()).iter().any(kept), "the damaged file is gone");
}

#[tokio::test(start_paused = true)]
async fn a_healing_node_that_the_operator_leaves_out_is_not_promoted() {
    let mut world = World::of(3).await;
    world.wipe(3).await;
    world.restart(3).await;
    let leader = world.node(1);
    world.wait_until("it is demoted", || leader.status().voters == ids([1, 2])).await;
    world.crash(3).await;
    leader.set_voters([1, 2]).await.unwrap();
    world.restart(3).await;
    world.write(3, 0..1).await;
    pass(10_000).await;
    assert_eq!((leader.status().voters, leader.status().learners), (ids([1, 2]), ids([3])));
}
