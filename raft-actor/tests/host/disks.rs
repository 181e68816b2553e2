//! Disks that hang, rot, fill up and fail.

use std::path::Path;

use raft_actor::StopReason;
use raft_actor::storage::HostLog;
use raft_actor::storage::disk::MemoryDisk;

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
async fn groups_leave_a_host_whose_disk_hangs_as_the_directory_reads_it() {
    let mut fleet = Fleet::with(4, 0, |_, _| ()).await;
    fleet.network.isolate(4);
    pass(5000).await;
    for group in 0..3 {
        fleet.host(1).create_on(group, [0, 1, 2].map(|it| (group + it) % 3 + 1)).await.unwrap();
    }
    pass(5000).await;
    // After a restart, the directory's leader has to read what host 4 has missed.
    for id in 1..=3 {
        fleet.kill(id).await;
    }
    for id in 1..=3 {
        fleet.start(id).await;
    }
    pass(20_500).await;
    let leader = fleet.host(1).status().directory.leader.unwrap().0;
    assert_eq!(fleet.host(leader).status().replicas.led, 1);
    fleet.network.heal();
    fleet.disk(leader).stall(ms(100_000));
    assert!(fleet.until(|it| it.host(leader).status().replicas.led == 0).await < ms(8000));
    fleet.push(0..3, 1).await;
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

#[tokio::test(start_paused = true)]
async fn a_sleeping_replica_heals_once_cleaning_finds_damage_in_it() {
    let fleet = Fleet::with(3, 2, |_, host| host.max_log_bytes = 64 << 10).await;
    fleet.any(0).await.propose(Command::Ballast("the mark".into())).await.unwrap();
    fleet.push(0..1, 1).await;
    fleet.settle().await;
    damage(&fleet, 2, "the mark");
    for _ in 0..30 {
        fleet.any(1).await.propose(Command::Ballast("x".repeat(32 << 10))).await.unwrap();
        pass(300).await;
    }
    fleet.settle().await;
    let is_evidence = |path: &Path| path.starts_with("data/damaged-group-0-1");
    assert!(fleet.disk(2).files().iter().any(|(path, _)| is_evidence(path)));
    assert_eq!(fleet.log(2).damaged(), []);
    assert!(fleet.replica(2, 0).await.status().voters.contains(&NodeId(2)));
    fleet.assert_hold(0..1, &[1]).await;
}

#[tokio::test(start_paused = true)]
async fn logs_that_cannot_shrink_do_not_keep_a_shorter_one_from_it() {
    let fleet = Fleet::with(1, 10, |_, host| host.max_log_bytes = 256 << 10).await;
    for group in 1..10 {
        fleet.trouble(1, group, Some(Trouble::Hangs));
        let node = fleet.replica(1, group).await;
        tokio::spawn(async move { node.propose(Command::Ballast("x".repeat(40 << 10))).await });
    }
    pass(1000).await;
    fleet.any(0).await.propose(Command::Ballast("x".repeat(20 << 10))).await.unwrap();
    let long = |it: &Fleet| it.log(1).largest(20).iter().filter(|it| it.1 > 16 << 10).count();
    fleet.until(|it| long(it) == 9).await;
}

#[tokio::test(start_paused = true)]
async fn a_group_that_fills_a_followers_disk_can_be_deleted() {
    let fleet = Fleet::of(0).await;
    fleet.host(1).create_on(0, [1, 2, 3]).await.unwrap();
    // Its replica there applies nothing, so it can take no snapshot.
    fleet.trouble(3, 0, Some(Trouble::Hangs));
    fleet.disk(3).set_capacity(Some(fleet.disk(3).used() + (400 << 10)));
    for _ in 0..10 {
        fleet.any(0).await.propose(Command::Ballast("x".repeat(100 << 10))).await.unwrap();
    }
    fleet.until(|it| it.log(3).usage().is_full).await;
    fleet.host(1).delete(0).await.unwrap();
    fleet.until(|it| it.host(3).status().groups == 0).await;
    pass(1000).await;
    fleet.trouble(3, 0, None);
    fleet.until(|it| !it.log(3).contains(GroupId(0)) && !it.log(3).usage().is_full).await;
}

#[tokio::test(start_paused = true)]
async fn a_host_with_no_room_for_its_reserve_does_not_start_and_says_so() {
    let disk = MemoryDisk::new(0);
    disk.set_capacity(Some(1 << 20));
    let builder = Host::builder(1).log(HostLog::new("data").on_disk(disk.process()));
    let start = builder.spawn(|_| async { Ok(Shard::default()) });
    let error = tokio::time::timeout(ms(10_000), start).await.unwrap().unwrap_err();
    assert!(error.to_string().contains("the disk is full; free at least 36 MiB"), "{error}");
}
