//! Disks that hang, rot, fill up and fail.

use raft_actor::StopReason;

use crate::support::*;

/// Flips a bit in the first copy of `needle` on a host's disk.
fn damage(fleet: &Fleet, host: u64, needle: &str) {
    let disk = fleet.disk(host);
    let place = disk.files().into_iter().find_map(|(path, _)| {
        let at = disk.contents(&path)?.windows(needle.len()).position(|it| it == needle.as_bytes());
        Some((path, at?))
    });
    let (path, at) = place.unwrap();
    disk.flip_bit(&path, at as u64 * 8);
}

#[tokio::test(start_paused = true)]
async fn groups_leave_a_leader_whose_disk_hangs_while_they_sleep() {
    let fleet = Fleet::of(9).await;
    fleet.disk(3).stall(ms(100_000));
    assert!(fleet.until(|it| it.led()[2] == 0).await < ms(6000));
    fleet.push(0..9, 1).await;
    // A disk that hangs keeps no group awake.
    fleet.settle().await;
    assert_refused(fleet.host(1).check_can_stop().await, "3");
    pass(100_000).await;
    assert_even(fleet.led(), 9);
    fleet.assert_hold(0..9, &[1]).await;
}

#[tokio::test(start_paused = true)]
async fn a_flipped_bit_on_each_host_costs_no_group_its_quorum() {
    let mut fleet = Fleet::of(4).await;
    for group in 1..=3 {
        fleet.any(group).await.propose(Command::Ballast(format!("mark of {group}"))).await.unwrap();
    }
    fleet.push(0..4, 1).await;
    fleet.settle().await;
    for id in 1..=3 {
        fleet.kill(id).await;
        damage(&fleet, id, &format!("mark of {id}"));
    }
    fleet.wire().tape = Some(Vec::new());
    for id in 1..=3 {
        fleet.start(id).await;
    }
    fleet.settle().await;
    fleet.assert_hold(0..4, &[1]).await;
    let tape = fleet.wire().tape.take().unwrap();
    let empty = tape.iter().map(|(_, packet)| packet).filter(|packet| packet.epoch.0 == 0);
    let healed = std::collections::BTreeSet::from_iter(empty.map(|it| (it.from.id.0, it.group.0)));
    assert_eq!(healed, [(1, 1), (2, 2), (3, 3)].into());
}

#[tokio::test(start_paused = true)]
async fn a_full_disk_refuses_proposals_and_loses_nothing() {
    let fleet = Fleet::with(1, 2, |_, _| ()).await;
    fleet.push(0..2, 1).await;
    fleet.disk(1).set_capacity(Some(fleet.disk(1).used()));
    let node = fleet.replica(1, 0).await;
    let mut refusal = None;
    for _ in 0..200 {
        let outcome = node.propose(Command::Ballast("x".repeat(8 << 10))).await;
        refusal = refusal.or(outcome.err());
        pass(100).await;
    }
    assert_refused(refusal.map_or(Ok(()), Err), "disk is full");

    fleet.disk(1).set_capacity(None);
    pass(5000).await;
    fleet.push(0..2, 2).await;
    fleet.assert_hold(0..2, &[1, 2]).await;
}

#[tokio::test(start_paused = true)]
async fn a_failed_sync_stops_the_whole_host() {
    let mut fleet = Fleet::of(3).await;
    fleet.disk(3).fail_next_sync();
    fleet.push(0..3, 1).await;
    assert_matches!(fleet.host(3).stopped().await, StopReason::Storage(_));
    assert!(fleet.host(3).status().directory.stopped.is_some());
    fleet.kill(3).await;
    fleet.start(3).await;
    fleet.host(3).wait_until_ready().await.unwrap();
    fleet.assert_hold(0..3, &[1]).await;
}
