//! Readiness and the check before a stop tell the truth.

use raft_actor::net::Body;
use raft_actor::proto::{Entry, Message};

use crate::support::*;

#[tokio::test(start_paused = true)]
async fn nodes_can_be_wiped_in_turn_as_soon_as_the_last_is_ready() {
    for snapshots in [false, true] {
        let mut world = World::of(3).await;
        match snapshots {
            true => world.write_and_compact(&[1, 2, 3], 0..5).await,
            false => world.write(1, 0..5).await,
        }
        for (a, b) in [(1, 2), (1, 3), (2, 3)] {
            world.network().delay(a, b, ms(20));
        }
        for id in [3, 2, 1, 3, 1, 2] {
            world.wipe(id).await;
            world.faults(id).slow = Some((Place::Write, ms(30)));
            world.restart(id).await;
            ready(&world.node(id)).await;
        }
        world.assert_holds(0..5).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_healing_node_is_not_ready_and_does_not_list_itself_as_a_voter() {
    let mut world = World::with(3, |config| config.raft.max_append_bytes = 1).await;
    world.write(1, 0..20).await;
    world.wipe(3).await;
    // It hears its leader, and receives the log only up to a point.
    world.faults(1).withholds = Some(|packet| {
        let late = |entries: &[Entry]| entries.iter().any(|entry| entry.id.index > Index(10));
        packet.to == NodeId(3)
            && matches!(&packet.body, Body::Raft(_, Message::Append { entries, .. }) if late(entries))
    });
    world.restart(3).await;
    let node = world.node(3);
    world.wait_until("it replays the log", || node.status().commit > Index(0)).await;
    let status = node.status();
    assert_eq!(
        (status.leader, status.voters, status.learners),
        (Some(NodeId(1)), ids([1, 2]), ids([3]))
    );
    assert_unavailable(node.check_ready().await, "catching up");
    assert_unavailable(world.node(2).check_can_stop().await, "no quorum without this node");
    node.check_can_stop().await.unwrap();
    world.node(2).check_ready().await.unwrap();
    world.faults(1).withholds = None;
    ready(&node).await;
    assert_eq!((node.status().voters, node.status().outgoing), (ids([1, 2, 3]), ids([])));
}

#[tokio::test(start_paused = true)]
async fn a_learner_is_ready_only_if_it_is_to_stay_one() {
    let mut world = World::of(3).await;
    world.add_empty().await;
    let (leader, node) = (world.node(1), world.node(4));
    assert_unavailable(node.check_ready().await, "waits to be added");
    leader.add_learner(4, "node-4").await.unwrap();
    ready(&node).await;

    // The promotion waits for a learner whose disk is slow to catch up.
    world.faults(4).stuck = Some(Place::Write);
    world.write(1, 0..1).await;
    pass(1100).await;
    let (promoted, ()) = tokio::join!(leader.promote(4), async {
        pass(100).await;
        assert_unavailable(node.check_ready().await, "is to be a voter");
        world.faults(4).stuck = None;
    });
    promoted.unwrap();
    ready(&node).await;
}

#[tokio::test(start_paused = true)]
async fn a_node_that_is_cut_off_or_stuck_is_not_ready_even_before_it_notices() {
    let world = World::of(3).await;
    world.faults(2).stuck = Some(Place::Apply);
    world.write(1, 0..1).await;
    assert_unavailable(world.node(2).check_ready().await, "catching up");
    world.faults(2).stuck = None;
    ready(&world.node(2)).await;
    for id in [3, 1] {
        world.network().isolate(id);
        assert_matches!(world.node(id).check_ready().await, Err(Error::NotApplied(_)));
    }
}

#[tokio::test(start_paused = true)]
async fn no_node_can_stop_from_the_moment_that_another_is_lost() {
    for (wiped, old) in [(false, false), (true, false), (false, true), (true, true)] {
        let mut world = World::of(3).await;
        [1, 3].into_iter().for_each(|id| world.faults(id).speaks_1 = old);
        // Node 2 hears from both, and so learns what they speak.
        world.restart(2).await;
        pass(500).await;
        world.node(2).check_can_stop().await.unwrap();
        world.crash(3).await;
        if wiped {
            world.wipe(3).await;
            world.restart(3).await;
        }
        assert_matches!(world.node(2).check_can_stop().await, Err(Error::NotApplied(_)));
    }
}

#[tokio::test(start_paused = true)]
async fn a_voter_that_is_behind_does_not_count_towards_a_stop() {
    let world = World::of(3).await;
    world.faults(3).stuck = Some(Place::Write);
    world.write(1, 0..1).await;
    for id in [1, 2] {
        assert_unavailable(world.node(id).check_can_stop().await, "nodes [3]");
    }
    world.node(3).check_can_stop().await.unwrap();
    world.faults(3).stuck = None;
    world.node(1).check_can_stop().await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_sole_voter_is_ready_and_cannot_stop() {
    let world = World::of(1).await;
    let node = world.node(1);
    node.check_ready().await.unwrap();
    assert_unavailable(node.check_can_stop().await, "no quorum without this node");
}

#[tokio::test(start_paused = true)]
async fn every_node_shows_a_dead_member_as_unreachable() {
    let mut world = World::of(3).await;
    let shows = |world: &World, dead: &[u64]| {
        let dead = Vec::from_iter(dead.iter().copied().map(NodeId));
        world.nodes().iter().all(|node| node.status().unreachable == dead)
    };
    world.crash(3).await;
    world.wait_until("node 3 is down", || shows(&world, &[3])).await;
    pass(10_000).await;
    assert!(shows(&world, &[3]));
    world.crash(1).await;
    world.wait_until("both are down", || shows(&world, &[1, 3])).await;
    world.restart(1).await;
    world.restart(3).await;
    world.wait_until("both are back", || shows(&world, &[])).await;
}

#[tokio::test(start_paused = true)]
async fn an_idle_node_whose_store_is_gone_stops_within_seconds() {
    let world = World::of(3).await;
    for id in [3, 1] {
        let began = Instant::now();
        world.faults(id).store_is_gone = true;
        assert_says(stopped(&world.node(id)).await, "planted loss");
        assert!(began.elapsed() < ms(2000));
    }
}

#[tokio::test(start_paused = true)]
async fn failing_snapshots_are_a_warning_until_one_succeeds() {
    let world = World::of(1).await;
    let node = world.node(1);
    world.faults(1).fails = Some(Place::Snapshot);
    node.snapshot().await.unwrap_err();
    pass(60_000).await;
    assert_says(&node.status().warnings[0], "planted failure");
    world.faults(1).fails = None;
    node.snapshot().await.unwrap();
    assert_eq!(node.status().warnings, [""; 0]);
}

#[tokio::test(start_paused = true)]
async fn no_node_can_stop_if_the_rest_do_not_reach_each_other() {
    for (asker, from, to) in [(2, 3, 1), (1, 2, 3)] {
        let world = World::of(3).await;
        world.node(asker).check_can_stop().await.unwrap();
        world.network().cut_one_way(from, to);
        pass(1500).await;
        assert_matches!(world.node(asker).check_can_stop().await, Err(Error::NotApplied(_)));
    }
}

#[tokio::test(start_paused = true)]
async fn a_voter_of_version_1_that_is_behind_does_not_count_towards_a_stop() {
    let world = World::new(3, |_| ());
    world.faults(3).speaks_1 = true;
    let world = world.start().await;
    world.faults(3).stuck = Some(Place::Write);
    world.write(1, 0..1).await;
    assert_unavailable(world.node(2).check_can_stop().await, "nodes [3]");
}

#[tokio::test(start_paused = true)]
async fn a_node_that_is_about_to_stop_or_has_just_lost_its_store_is_not_counted_on() {
    for lost in [false, true] {
        for (asker, question) in [(3, "ready"), (2, "can stop")] {
            let world = World::of(3).await;
            match lost {
                true => world.faults(3).store_is_gone = true,
                false => world.node(3).announce_shutdown(),
            }
            let answer = match question {
                "ready" => world.node(asker).check_ready().await,
                _ => world.node(asker).check_can_stop().await,
            };
            assert_matches!(answer, Err(Error::NotApplied(_)));
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_leader_that_cannot_commit_is_not_ready() {
    let world = World::of(2).await;
    world.faults(2).stuck = Some(Place::Write);
    world.node(1).propose(small(0)).await.unwrap_err();
    assert_unavailable(world.node(1).check_ready().await, "cannot commit");
}

#[tokio::test(start_paused = true)]
async fn a_node_that_waits_for_its_first_snapshot_says_that_it_is_catching_up() {
    let mut world = World::of(3).await;
    world.write_and_compact(&[1], 0..3).await;
    world.faults(1).bulk_limit = Some(0);
    world.wipe(3).await;
    world.restart(3).await;
    pass(4000).await;
    assert_says(world.node(3).status().waiting.unwrap(), "catching up");
}

#[tokio::test(start_paused = true)]
async fn a_leader_can_stop_when_its_followers_are_behind_proxies() {
    let world = World::new(3, |_| ());
    (1..=3).for_each(|id| world.faults(id).is_behind_proxy = true);
    let world = world.start().await;
    pass(2000).await;
    world.node(1).check_can_stop().await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_follower_whose_own_proposals_are_slow_is_still_ready() {
    let world = World::of(3).await;
    world.faults(3).size_limit = Some(1400);
    let _slow = submit(world.node(3), sized(0, 2000));
    pass(2000).await;
    assert_says(world.node(3).status().waiting.unwrap(), "slow to answer");
    world.node(3).check_ready().await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_wait_to_be_ready_ends_with_the_vote_or_with_the_cause() {
    let mut world = World::of(3).await;
    world.wipe(3).await;
    world.restart(3).await;
    world.node(3).wait_until_ready().await.unwrap();
    assert_eq!(world.node(3).status().voters, ids([1, 2, 3]));

    world.crash(1).await;
    world.crash(2).await;
    let began = Instant::now();
    assert_unavailable(world.node(3).wait_until_ready().await, "must be running");
    assert_matches!(
        world.node(1).wait_until_ready().await,
        Err(Error::NotApplied(Cause::Stopped(_)))
    );
    assert!((ms(60_000)..ms(62_000)).contains(&began.elapsed()));
}
