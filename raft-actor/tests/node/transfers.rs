//! Handing the leadership over.

use crate::support::*;

#[tokio::test(start_paused = true)]
async fn leadership_goes_where_any_node_asks() {
    let world = World::of(3).await;
    for (caller, to) in [(1, 2), (1, 3), (1, 1), (2, 1), (1, 1), (3, 2)] {
        world.node(caller).transfer_leadership(to).await.unwrap();
        assert_eq!(world.node(caller).status().leader, Some(NodeId(to)));
        assert_eq!(world.node(to).status().role, Role::Leader);
    }
}

#[tokio::test(start_paused = true)]
async fn the_best_successor_is_a_live_one() {
    let mut world = World::of(3).await;
    world.crash(2).await;
    assert_eq!(world.node(1).replace_leader().await.unwrap(), NodeId(3));
    assert_eq!(world.node(1).replace_leader().await.unwrap(), NodeId(1));
    assert_refused(World::of(1).await.node(1).replace_leader().await, "no other voter");
}

#[tokio::test(start_paused = true)]
async fn a_transfer_to_a_node_that_cannot_lead_is_refused_and_holds_up_no_write() {
    let mut world = World::of(4).await;
    world.node(1).demote(4).await.unwrap();
    assert_refused(world.node(4).campaign().await, "not a voter");
    assert_refused(world.node(2).transfer_leadership(9).await, "not a voter");
    world.crash(3).await;
    let caller = world.node(2);
    let (outcome, ()) = tokio::join!(caller.transfer_leadership(3), async {
        pass(200).await;
        let began = Instant::now();
        world.write(1, 0..1).await;
        assert_eq!(began.elapsed(), ms(0));
    });
    assert_unavailable(outcome, "does not answer");
}

#[tokio::test(start_paused = true)]
async fn a_successor_that_never_catches_up_stalls_writes_for_one_timeout() {
    let world = World::of(3).await;
    world.faults(2).stuck = Some(Place::Write);
    world.write(1, 0..1).await;
    let (leader, began) = (world.node(1), Instant::now());
    let (outcome, ()) = tokio::join!(leader.transfer_leadership(2), async {
        pass(200).await;
        world.write(1, 1..2).await;
    });
    assert_matches!(outcome, Err(Error::OutcomeUnknown(Cause::Unfinished(_))));
    assert!((ms(1000)..ms(1300)).contains(&began.elapsed()));
    assert_eq!(leader.status().role, Role::Leader);
}

#[tokio::test(start_paused = true)]
async fn a_transfer_resolves_and_ends_when_its_leader_is_cut_off() {
    let world = World::of(3).await;
    world.faults(2).stuck = Some(Place::Write);
    world.write(1, 0..1).await;
    let leader = world.node(1);
    let (outcome, ()) = tokio::join!(leader.transfer_leadership(2), async {
        pass(200).await;
        world.network().isolate(1);
        world.faults(2).stuck = None;
    });
    assert_matches!(outcome, Err(Error::OutcomeUnknown(_)));
    pass(3000).await;
    assert_matches!(leader.transfer_leadership(2).await, Err(Error::NotApplied(Cause::NoLeader)));
    world.network().heal();
    leader.campaign().await.unwrap();
    world.write(1, 1..2).await;
}

#[tokio::test(start_paused = true)]
async fn a_node_takes_over_the_moment_that_it_is_promoted_even_with_a_hung_state_machine() {
    let mut world = World::of(3).await;
    world.add_empty().await;
    world.faults(4).stuck = Some(Place::Apply);
    world.node(1).add_voter(4, "node-4").await.unwrap();
    world.node(1).transfer_leadership(4).await.unwrap();
    world.write(2, 0..1).await;
}

#[tokio::test(start_paused = true)]
async fn transfers_under_load_fail_no_write() {
    let world = World::of(3).await;
    for (a, b) in [(1, 2), (1, 3), (2, 3)] {
        world.network().delay(a, b, ms(a + b));
    }
    let client = async |id| world.write(id, id * 100..id * 100 + 100).await;
    tokio::join!(client(1), client(2), client(3), async {
        for to in [2, 3, 1, 3, 2] {
            world.node(1).transfer_leadership(to).await.unwrap();
        }
    });
    let mut values = read(&world.node(1)).await.unwrap();
    values.sort();
    assert_eq!(values, Vec::from_iter(100..400));
}
