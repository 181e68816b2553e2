//! Exactly once, for clients outside the cluster.

use raft_actor::SessionId;

use crate::support::*;

/// Appends `sequence`, and returns the length of the list with it.
async fn once(world: &World, id: u64, session: SessionId, sequence: u64) -> Result<usize, Error> {
    Ok(world.node(id).propose_once(session, sequence, small(sequence)).await?.1)
}

#[tokio::test(start_paused = true)]
async fn a_repeat_through_any_node_gets_the_first_answer() {
    let world = World::of(3).await;
    let session = world.node(2).open_session().await.unwrap();
    let at_once =
        futures::future::try_join_all([1, 2, 2, 3].map(|id| once(&world, id, session, 1)));
    assert_eq!(at_once.await.unwrap(), [1; 4]);
    let other = world.node(3).open_session().await.unwrap();
    assert_eq!(once(&world, 1, other, 1).await.unwrap(), 2);
    assert_eq!(once(&world, 3, session, 1).await.unwrap(), 1);
    world.assert_holds([1, 1]).await;
}

#[tokio::test(start_paused = true)]
async fn numbers_may_come_out_of_order() {
    let world = World::of(3).await;
    let session = world.node(1).open_session().await.unwrap();
    for _ in 0..2 {
        for (position, sequence) in (1..).zip([3, 1, u64::MAX, 2]) {
            assert_eq!(once(&world, 2, session, sequence).await.unwrap(), position);
        }
    }
    assert_refused(once(&world, 2, session, 0).await, "start at 1");
}

#[tokio::test(start_paused = true)]
async fn a_number_below_the_window_is_not_run() {
    let world = World::of(1).await;
    let session = world.node(1).open_session().await.unwrap();
    for sequence in 2..=34 {
        once(&world, 1, session, sequence).await.unwrap();
    }
    assert_eq!(once(&world, 1, session, 3).await.unwrap(), 2);
    for sequence in [1, 2] {
        let outcome = once(&world, 1, session, sequence).await;
        assert_matches!(outcome, Err(Error::OutcomeUnknown(Cause::AnswerForgotten)));
    }
    world.assert_holds(2..=34).await;
}

#[tokio::test(start_paused = true)]
async fn a_retry_after_a_lost_answer_is_applied_once() {
    let mut world = World::of(3).await;
    let session = world.node(1).open_session().await.unwrap();
    world.network().cut_one_way(1, 3);
    world.network().cut(2, 3);
    assert_matches!(once(&world, 3, session, 1).await, Err(Error::OutcomeUnknown(_)));
    assert_eq!(stale(&world.node(1)).await, [1]);
    world.crash(1).await;
    world.network().heal();
    assert_eq!(once(&world, 2, session, 1).await.unwrap(), 1);
    world.assert_holds([1]).await;
}

#[tokio::test(start_paused = true)]
async fn every_replica_evicts_the_same_session_however_it_came_by_its_state() {
    for on_disk in [false, true] {
        let world = World::new(3, |config| config.max_sessions = 2);
        (1..=3).for_each(|id| world.faults(id).disk = on_disk.then(Disk::default));
        let mut world = world.start().await;
        world.crash(3).await;
        let mut sessions = Vec::new();
        for _ in 0..2 {
            sessions.push(world.node(1).open_session().await.unwrap());
        }
        // The older session is the more recently used.
        assert_eq!(once(&world, 1, sessions[1], 1).await.unwrap(), 1);
        assert_eq!(once(&world, 1, sessions[0], 2).await.unwrap(), 2);
        world.write_and_compact(&[1], 3..5).await;
        world.restart(3).await;
        world.node(3).campaign().await.unwrap();
        assert_eq!(world.faults(3).restores, 1);

        world.node(3).open_session().await.unwrap();
        for id in 1..=3 {
            world.restart(id).await;
            assert_eq!(once(&world, id, sessions[0], 2).await.unwrap(), 2);
            for unknown in [sessions[1], 0.into(), 7.into()] {
                let outcome = once(&world, id, unknown, 1).await;
                assert_matches!(outcome, Err(Error::NotApplied(Cause::UnknownSession)));
            }
        }
        world.assert_holds(1..5).await;
    }
}
