//! Adding, promoting, demoting, moving and removing nodes.

use crate::support::*;

#[track_caller]
fn assert_members(node: &Node<Ledger>, voters: &[u64], learners: &[u64]) {
    let numbers = |ids: Vec<NodeId>| ids.iter().map(|id| id.0).collect::<Vec<_>>();
    let status = node.status();
    assert_eq!(
        (numbers(status.voters), numbers(status.learners)),
        (voters.into(), learners.into())
    );
}

#[tokio::test(start_paused = true)]
async fn every_call_works_on_a_leader_and_on_a_follower_and_is_safe_to_repeat() {
    for id in [1, 2] {
        let mut world = World::of(3).await;
        let node = world.node(id);
        world.write(1, 0..3).await;
        world.add_empty().await;
        world.add_empty().await;
        macro_rules! twice {
            ($call:expr, $voters:expr, $learners:expr) => {
                for _ in 0..2 {
                    $call.await.unwrap();
                    assert_members(&node, &$voters, &$learners);
                }
            };
        }
        twice!(node.add_learner(4, "node-4"), [1, 2, 3], [4]);
        twice!(node.promote(4), [1, 2, 3, 4], []);
        twice!(node.add_learner(4, "node-4"), [1, 2, 3, 4], []);
        twice!(node.add_voter(5, "node-5"), [1, 2, 3, 4, 5], []);
        twice!(node.demote(3), [1, 2, 4, 5], [3]);
        twice!(node.set_voters([1, 2, 3]), [1, 2, 3], [4, 5]);
        twice!(node.remove(4), [1, 2, 3], [5]);
        twice!(node.remove(3), [1, 2], [5]);
        for id in [3, 4] {
            assert_matches!(stopped(&world.node(id)).await, StopReason::Removed);
        }
        world.write(5, 3..5).await;
        world.assert_holds(0..5).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_senseless_change_is_refused_with_the_reason() {
    let world = World::of(3).await;
    let node = world.node(2);
    assert_refused(node.promote(9).await, "not a member");
    assert_refused(node.demote(9).await, "not a member");
    assert_refused(node.remove(9).await, "not a member");
    assert_refused(node.set_address(9, "x").await, "not a member");
    assert_refused(node.set_voters([1, 9]).await, "not a member");
    assert_refused(node.set_voters([0; 0]).await, "no voter");
    assert_refused(node.add_voter(4, "node-3").await, "already the address of node 3");
    assert_refused(node.add_voter(4, "").await, "bad address");
    assert_unavailable(node.add_voter(4, "nowhere").await, "does not answer at nowhere");
    assert_members(&node, &[1, 2, 3], &[]);
    assert_refused(World::of(1).await.node(1).remove(1).await, "no voter");
}

#[tokio::test(start_paused = true)]
async fn the_leader_and_the_caller_can_be_removed() {
    for (size, caller, gone) in [(3, 2, 1), (3, 1, 1), (3, 2, 2), (2, 1, 1), (2, 2, 1), (2, 2, 2)] {
        let mut world = World::of(size).await;
        world.node(caller).remove(gone).await.unwrap();
        assert_matches!(stopped(&world.node(gone)).await, StopReason::Removed);
        let rest: Vec<_> = (1..=size).filter(|id| *id != gone).collect();
        for id in &rest {
            world.restart(*id).await;
        }
        world.write(rest[0], 0..2).await;
        assert_members(&world.node(rest[0]), &rest, &[]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_node_that_was_removed_while_away_learns_of_it_and_disturbs_no_one() {
    let mut world = World::of(3).await;
    world.crash(3).await;
    world.node(2).remove(3).await.unwrap();
    let terms = world.terms();
    world.restart(3).await;
    assert_matches!(stopped(&world.node(3)).await, StopReason::Removed);
    world.wipe(3).await;
    world.restart(3).await;
    assert_matches!(stopped(&world.node(3)).await, StopReason::Removed);
    assert_eq!(world.terms(), terms);
}

#[tokio::test(start_paused = true)]
async fn a_retired_id_is_refused_after_compaction_and_restart() {
    let mut world = World::of(3).await;
    world.node(1).remove(3).await.unwrap();
    world.write_and_compact(&[1, 2], 0..3).await;
    world.restart(1).await;
    world.restart(2).await;
    let again = world.outsider(3, "again").log_store(MemoryStore::default());
    let _again = again.spawn(Ledger::default()).await.unwrap();
    assert_refused(world.node(2).add_voter(3, "again").await, "cannot be used again");
}

#[tokio::test(start_paused = true)]
async fn a_change_that_would_leave_no_live_quorum_is_refused() {
    let mut world = World::of(3).await;
    world.add_empty().await;
    world.node(1).add_learner(4, "node-4").await.unwrap();
    world.crash(3).await;
    world.crash(4).await;
    assert_unavailable(world.node(2).remove(2).await, "no live quorum");
    assert_unavailable(world.node(1).promote(4).await, "must be running");
    assert_members(&world.node(1), &[1, 2, 3], &[4]);
    world.node(1).remove(3).await.unwrap();
    world.write(2, 0..1).await;
}

#[tokio::test(start_paused = true)]
async fn an_isolated_leader_cannot_remove_its_peers() {
    let world = World::of(3).await;
    world.network().isolate(1);
    let old = world.node(1);
    let (two, three) = tokio::join!(old.remove(2), old.remove(3));
    assert_matches!((two, three), (Err(Error::NotApplied(_)), Err(Error::NotApplied(_))));
    world.network().heal();
    world.write(1, 0..1).await;
    assert_members(&old, &[1, 2, 3], &[]);
}

#[tokio::test(start_paused = true)]
async fn two_nodes_can_join_at_once() {
    let mut world = World::of(3).await;
    world.add_empty().await;
    world.add_empty().await;
    let (one, two) = (world.node(1), world.node(2));
    tokio::try_join!(one.add_voter(4, "node-4"), two.add_voter(5, "node-5")).unwrap();
    world.converge().await;
    assert_members(&world.node(3), &[1, 2, 3, 4, 5], &[]);
}

#[tokio::test(start_paused = true)]
async fn a_learner_is_promoted_only_once_it_has_caught_up() {
    let mut world = World::with(2, |config| config.operation_timeout = ms(10_000)).await;
    world.add_empty().await;
    let terms = [1, 2].map(|id| world.node(id).status().term);
    world.faults(3).stuck = Some(Place::Write);
    let outcome = world.node(2).add_voter(3, "node-3").await;
    assert_matches!(outcome, Err(Error::OutcomeUnknown(Cause::Unfinished(why))) if why.contains("catching up"));
    assert_members(&world.node(1), &[1, 2], &[3]);
    world.faults(3).stuck = None;
    world.node(1).add_voter(3, "node-3").await.unwrap();
    assert_eq!([1, 2].map(|id| world.node(id).status().term), terms);

    // Success means that the new voters can do without the leader.
    world.crash(1).await;
    world.write(3, 0..1).await;
}

#[tokio::test(start_paused = true)]
async fn a_change_rides_through_the_leaders_death_at_any_moment() {
    for moment in (0..400).step_by(20) {
        let mut world = World::of(3).await;
        world.add_empty().await;
        for id in [2, 3, 4] {
            world.network().delay(1, id, ms(10));
        }
        let caller = world.node(2);
        let (added, _) = tokio::join!(caller.add_voter(4, "node-4"), async {
            pass(moment).await;
            world.restart(1).await
        });
        added.unwrap();
        assert_members(&caller, &[1, 2, 3, 4], &[]);
    }
}

#[tokio::test(start_paused = true)]
async fn three_new_nodes_replace_the_founders_under_load_and_after_compaction() {
    let mut world = World::of(3).await;
    world.write_and_compact(&[1, 2, 3], 0..5).await;
    for id in 4..=6 {
        world.add_empty().await;
        world.node(2).add_learner(id, world.address(id)).await.unwrap();
    }
    world.converge().await;
    let load = async {
        for n in 5..100 {
            world.write(4 + n % 3, n..n + 1).await;
            pass(5).await;
        }
    };
    tokio::join!(load, async {
        world.node(2).set_voters([4, 5, 6]).await.unwrap();
        for id in 1..=3 {
            world.node(5).remove(id).await.unwrap();
        }
    });
    for id in 4..=6 {
        world.restart(id).await;
        assert_members(&world.node(id), &[4, 5, 6], &[]);
    }
    world.assert_holds(0..100).await;
}

#[tokio::test(start_paused = true)]
async fn a_snapshot_brings_the_membership_even_one_that_demotes_its_recipient() {
    let mut world = World::of(3).await;
    world.crash(3).await;
    world.add_empty().await;
    world.node(1).add_learner(4, "node-4").await.unwrap();
    world.node(1).set_voters([1, 2, 4]).await.unwrap();
    world.write_and_compact(&[1], 0..3).await;
    world.restart(3).await;
    world.assert_holds(0..3).await;
    assert_eq!((world.faults(3).restores, world.node(3).status().role), (1, Role::Learner));
    world.restart(3).await;
    assert_members(&world.node(3), &[1, 2, 4], &[3]);
}

#[tokio::test(start_paused = true)]
async fn a_new_node_accepts_a_snapshot_from_before_it_was_added() {
    let mut world = World::of(3).await;
    world.write_and_compact(&[1], 0..3).await;
    let snapshot = world.node(1).status().snapshot;
    let id = world.add_empty().await;
    let newcomer = world.node(id);
    world.node(2).add_voter(4, "node-4").await.unwrap();
    world.assert_holds(0..3).await;
    assert_eq!(newcomer.status().snapshot, snapshot);
}

#[tokio::test(start_paused = true)]
async fn a_node_stranded_in_a_joint_change_names_both_majorities() {
    let mut world = World::of(2).await;
    world.add_empty().await;
    let (one, two) = (world.node(1), world.node(2));
    one.add_learner(3, "node-3").await.unwrap();
    for id in [2, 3] {
        world.network().delay(1, id, ms(50));
    }
    let (promoted, ()) = tokio::join!(one.promote(3), async {
        world.wait_until("it is joint", || two.status().outgoing == ids([1, 2])).await;
        world.network().isolate(1);
        world.wait_until("the leader is missed", || two.status().waiting.is_some()).await;
        assert_says(two.status().waiting.unwrap(), "a majority of [1, 2]");
        world.network().heal();
    });
    promoted.unwrap();
    assert_eq!(one.status().outgoing, ids([]));
}

#[tokio::test(start_paused = true)]
async fn snapshots_and_restarts_at_any_moment_of_a_joint_change_keep_both_halves() {
    let mut joint_restarts = 0;
    for moment in (0..60).step_by(10) {
        let mut world = World::of(2).await;
        world.add_empty().await;
        world.node(1).add_learner(3, "node-3").await.unwrap();
        for id in [2, 3] {
            world.network().delay(1, id, ms(10));
        }
        let caller = world.node(3);
        let (changed, ()) = tokio::join!(caller.set_voters([1, 3]), async {
            world.wait_until("it is joint", || !world.node(1).status().outgoing.is_empty()).await;
            pass(moment).await;
            for id in [1, 2] {
                let halves = |status: raft_actor::Status| (status.voters, status.outgoing);
                let before = halves(world.node(id).status());
                world.node(id).snapshot().await.unwrap();
                world.restart(id).await;
                let after = halves(world.node(id).status());
                joint_restarts += usize::from(after == (ids([1, 3]), ids([1, 2])));
                assert_eq!(after, before);
            }
        });
        changed.unwrap();
        assert_members(&caller, &[1, 3], &[2]);
    }
    assert!(joint_restarts > 0);
}

#[tokio::test(start_paused = true)]
async fn a_restart_that_skips_replay_still_finds_the_membership() {
    let world = World::new(1, |_| ());
    world.faults(1).disk = Some(Disk::default());
    let mut world = world.start().await;
    world.add_empty().await;
    world.node(1).add_voter(2, "node-2").await.unwrap();
    world.write(1, 0..2).await;
    world.crash(2).await;
    world.restart(1).await;
    let node = world.node(1);
    assert_members(&node, &[1, 2], &[]);
    assert_matches!(node.propose(small(9)).await, Err(Error::NotApplied(Cause::NoLeader)));
}

#[tokio::test(start_paused = true)]
async fn a_lagging_node_answers_a_leader_that_it_has_never_heard_of() {
    let mut world = World::of(3).await;
    world.crash(2).await;
    let id = world.add_empty().await;
    let newcomer = world.node(id);
    world.node(1).add_voter(4, "node-4").await.unwrap();
    newcomer.campaign().await.unwrap();
    world.network().cut(1, 2);
    world.network().cut(2, 3);
    world.restart(2).await;
    world.write(2, 0..2).await;
    assert_members(&world.node(2), &[1, 2, 3, 4], &[]);
}

#[tokio::test(start_paused = true)]
async fn a_member_moves_to_a_new_address_with_its_data() {
    for (caller, mover) in [(1, 3), (2, 3), (2, 1)] {
        let mut world = World::of(3).await;
        world.write(mover, 0..2).await;
        assert_unavailable(world.node(caller).set_address(mover, "moved").await, "does not answer");
        world.shutdown(mover).await;
        let moved = world.outsider(mover, "moved").log_store(world.store(mover));
        let moved = moved.spawn(Ledger::default()).await.unwrap();
        world.node(caller).set_address(mover, "moved").await.unwrap();
        assert_eq!(moved.propose(small(2)).await.unwrap(), (2, 3));
        assert_eq!(moved.status().members[&NodeId(mover)].as_str(), "moved");
        assert_members(&moved, &[1, 2, 3], &[]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_change_that_would_rest_on_a_hung_disk_is_refused() {
    let world = World::of(3).await;
    world.faults(2).stuck = Some(Place::Write);
    world.write(1, 0..1).await;
    pass(4000).await;
    assert_unavailable(world.node(1).remove(3).await, "disks are stalled");
    world.write(1, 1..2).await;
}
