//! Leaders that fall silent, with `suspect_after`.

use crate::support::*;

fn suspicious(config: &mut Config) {
    config.raft.suspect_after = Some(ms(100));
}

#[tokio::test(start_paused = true)]
async fn a_write_through_a_follower_outlives_a_silent_leader_by_little_more_than_the_setting() {
    for idle in [0, 1000, 1010, 1020] {
        let world = World::with(3, suspicious).await;
        world.write(3, 0..1).await;
        pass(idle).await;
        let began = Instant::now();
        world.network().isolate(1);
        world.write(3, 1..2).await;
        assert!((ms(75)..ms(140)).contains(&began.elapsed()), "{:?}", began.elapsed());
    }
}

#[tokio::test(start_paused = true)]
async fn a_slow_disk_a_slow_state_machine_or_one_deaf_follower_deposes_no_one() {
    let world = World::with(3, suspicious).await;
    let (terms, mut events) = (world.terms(), world.node(2).events());
    for (value, place) in [(0, Place::Write), (1, Place::Apply)] {
        (1..=3).for_each(|id| world.faults(id).slow = Some((place, ms(700))));
        world.write(3, value..value + 1).await;
    }
    world.network().cut_one_way(1, 2);
    pass(900).await;
    world.network().heal();
    world.assert_holds(0..2).await;
    assert_eq!(world.terms(), terms);
    assert!(!drain(&mut events).iter().any(|it| matches!(it, Event::LeaderChanged { .. })));
}

#[tokio::test(start_paused = true)]
async fn suspicions_that_keep_proving_wrong_stop_deposing_the_leader() {
    let world = World::with(3, suspicious).await;
    let mut terms = Vec::new();
    for _ in 0..20 {
        let leader = world.leader().await;
        world.network().isolate(leader.id());
        pass(300).await;
        world.network().heal();
        pass(2000).await;
        terms.push(leader.status().term.0);
    }
    assert!(terms[2] == terms[0] + 2 && terms[19] == terms[8], "{terms:?}");
    assert!(world.nodes().iter().any(|node| node.status().suspect_after >= Some(ms(400))));
}
