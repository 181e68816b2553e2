//! The voter with the highest priority comes to lead.

use crate::support::*;

/// The priorities are the ids.
async fn ranked() -> World {
    let mut world = World::new(3, |_| ());
    for id in 1..=3 {
        world.faults(id).priority = id as u32;
        world.restart(id).await;
    }
    led_by(&world, 3).await;
    world
}

/// Returns how long it took.
async fn led_by(world: &World, id: u64) -> std::time::Duration {
    let began = Instant::now();
    let agree = || world.nodes().iter().all(|node| node.status().leader == Some(NodeId(id)));
    world.wait_until("the preferred node leads", agree).await;
    began.elapsed()
}

#[tokio::test(start_paused = true)]
async fn the_highest_live_priority_leads_and_no_call_fails_in_a_handover() {
    let mut world = ranked().await;
    assert_eq!(
        world.node(1).status().priorities,
        [1, 2, 3].map(|id| (NodeId(id), id as u32)).into()
    );
    world.crash(3).await;
    assert!(led_by(&world, 2).await < ms(200));
    world.restart(3).await;
    for value in 0..500 {
        world.write(value % 2 + 1, value..value + 1).await;
        pass(10).await;
    }
    assert_eq!(world.leader().await.id(), NodeId(3));
    world.assert_holds(0..500).await;
    world.shutdown(3).await;
    assert!(led_by(&world, 2).await < ms(200));
}

#[tokio::test(start_paused = true)]
async fn the_lowest_priority_wins_with_the_only_latest_log_and_then_makes_way() {
    let mut world = ranked().await;
    world.crash(2).await;
    world.write(3, 0..3).await;
    world.crash(3).await;
    world.restart(2).await;
    led_by(&world, 1).await;
    led_by(&world, 2).await;
    world.assert_holds(0..3).await;
}

#[tokio::test(start_paused = true)]
async fn a_priority_changes_at_run_time_until_the_node_restarts() {
    let mut world = ranked().await;
    world.node(1).set_priority(9).await.unwrap();
    assert_eq!(world.node(1).status().priorities[&NodeId(1)], 9);
    led_by(&world, 1).await;
    world.node(1).set_priority(0).await.unwrap();
    led_by(&world, 3).await;
    world.restart(1).await;
    let is_back = || world.node(3).status().priorities.get(&NodeId(1)) == Some(&1);
    world.wait_until("the configured priority is recorded", is_back).await;

    world.network().isolate(1);
    assert_matches!(world.node(1).set_priority(9).await, Err(Error::OutcomeUnknown(_)));
    world.network().heal();
    led_by(&world, 1).await;
}

#[tokio::test(start_paused = true)]
async fn a_preferred_node_that_keeps_crashing_stops_being_handed_the_leadership() {
    let mut world = ranked().await;
    let mut led = Vec::new();
    for _ in 0..20 {
        world.crash(3).await;
        pass(500).await;
        world.restart(3).await;
        pass(10_000).await;
        led.push(world.leader().await.id().0);
    }
    assert_eq!((&led[..2], &led[2..]), (&[3; 2][..], &[2; 18][..]));
    assert!(led_by(&world, 3).await < ms(5000));
}
