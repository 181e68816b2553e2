//! Priorities, witnesses and silent leaders, on hosts.

use crate::support::*;

/// Three hosts, and twelve groups.
async fn fleet_of(each: fn(u64, &mut Config), settings: fn(&mut Config, &mut HostConfig)) -> Fleet {
    Fleet::unlike(3, 12, each, settings).await
}

fn last_is_witness(id: u64, config: &mut Config) {
    config.witness = id == 3;
}

#[tokio::test(start_paused = true)]
async fn the_host_with_the_highest_priority_leads_every_group() {
    let mut fleet = fleet_of(|id, config| config.priority = id as u32, |_, _| ()).await;
    assert_eq!(fleet.led(), [0, 0, 12]);
    fleet.kill(3).await;
    fleet.until(|it| it.led() == [0, 12]).await;
    fleet.start(3).await;
    for value in 0..100 {
        fleet.push(0..12, value).await;
        pass(100).await;
    }
    assert_eq!(fleet.led(), [0, 0, 12]);

    fleet.host(1).set_priority(3).await.unwrap();
    fleet.until(|it| it.led() == [6, 0, 6]).await;
    fleet.host(1).set_priority(4).await.unwrap();
    fleet.until(|it| it.led() == [12, 0, 0]).await;
    assert_refused(fleet.replica(2, 0).await.set_priority(9).await, "Host::set_priority");
}

#[tokio::test(start_paused = true)]
async fn a_host_that_keeps_crashing_stops_being_handed_groups() {
    let mut fleet = fleet_of(|id, config| config.priority = id as u32, |_, _| ()).await;
    let mut led = Vec::new();
    for _ in 0..8 {
        fleet.kill(3).await;
        pass(500).await;
        fleet.start(3).await;
        pass(10_000).await;
        led.push(fleet.led()[2]);
    }
    assert_eq!(led, [12, 12, 0, 0, 0, 0, 0, 0]);
    fleet.until(|it| it.led() == [0, 0, 12]).await;
}

#[tokio::test(start_paused = true)]
async fn a_witness_host_passes_on_what_a_full_host_missed() {
    let mut fleet = fleet_of(last_is_witness, |it, _| it.snapshot_after_commands = Some(5)).await;
    assert_eq!((fleet.led(), fleet.hosted()), (vec![6, 6, 0], vec![12; 3]));
    fleet.kill(2).await;
    for value in 0..30 {
        fleet.push(0..12, value).await;
        pass(100).await;
    }
    fleet.wipe(1).await;
    fleet.start(2).await;
    fleet.push(0..12, 30).await;
    fleet.start(1).await;
    fleet.settle().await;
    fleet.assert_hold(0..12, &Vec::from_iter(0..=30)).await;
    assert_eq!(fleet.led(), [6, 6, 0]);
}

#[tokio::test(start_paused = true)]
async fn a_witness_host_opens_no_state_and_sends_callers_on() {
    let (mut fleet, dir) =
        (fleet_of(last_is_witness, |_, _| ()).await, tempfile::tempdir().unwrap());
    (0..12).for_each(|group| fleet.trouble(3, group, Some(Trouble::CannotOpen)));
    fleet.wipe(3).await;
    fleet.start(3).await;
    fleet.settle().await;
    let host = fleet.host(3);
    host.check_ready().await.unwrap();
    assert_eq!((host.status().replicas.failed, host.directory_status().witnesses), (0, ids([3])));
    assert_matches!(
        host.group(0).await,
        Err(Error::NotApplied(Cause::NotHere { hosts, .. })) if hosts.len() == 2 && hosts[0].0 == fleet.leader(0)
    );
    assert_refused(host.backup(dir.path().join("backup")).await, "is a witness");
    assert_refused(host.import(20, Shard::holding(&[1])).await, "is a witness");
    assert_refused(host.create_on(20, [3]).await, "no witness");
    assert_refused(host.move_group(0, [3]).await, "no witness");
    host.create_on(20, [3, 2]).await.unwrap();
    assert_eq!(host.locate(20).unwrap().replicas, ids([2, 3]));
    fleet.push(20..21, 1).await;
    fleet.host(1).import(21, Shard::holding(&[1])).await.unwrap();
    fleet.assert_hold(20..22, &[1]).await;
}

#[tokio::test(start_paused = true)]
async fn no_group_is_given_two_witnesses_of_three() {
    let mut fleet = fleet_of(|id, config| config.witness = id == 3 || id == 4, |_, _| ()).await;
    fleet.push(0..12, 1).await;
    fleet.add(4).await;
    assert_refused(fleet.host(1).drain(2).await, "add a host first");
    fleet.add(5).await;
    fleet.host(1).drain(2).await.unwrap();
    fleet.forget(2).await;
    fleet.settle().await;
    let hosted = fleet.hosted();
    assert_eq!((hosted[0], hosted[1] + hosted[2], hosted[3]), (12, 12, 12));
    fleet.assert_hold(0..12, &[1]).await;
}

#[tokio::test(start_paused = true)]
async fn a_silent_host_is_replaced_soon_in_a_group_that_has_a_caller_even_if_it_slept() {
    let fleet = fleet_of(|_, _| (), |it, _| it.raft.suspect_after = Some(ms(100))).await;
    fleet.push(0..1, 1).await;
    let leader = fleet.leader(0);
    let asleep = (1..12).find(|group| fleet.leader(*group) == leader).unwrap();
    fleet.network.isolate(leader);
    for (group, most) in [(0, 150), (asleep, 300)] {
        let began = Instant::now();
        fleet.replica(leader % 3 + 1, group).await.propose(Command::Push(2)).await.unwrap();
        assert!(began.elapsed() < ms(most), "{:?}", began.elapsed());
    }
}

#[tokio::test(start_paused = true)]
async fn followers_that_wake_do_not_suspect_a_leader_that_sleeps() {
    let fleet = Fleet::with(5, 10, |it, _| it.raft.suspect_after = Some(ms(100))).await;
    for group in 0..10 {
        fleet.push(group..group + 1, 1).await;
        pass(3000 + group * 13).await;
        let (leader, status) = (fleet.leader(group), fleet.any(group).await.status());
        let followers = status.voters.iter().filter(|id| id.0 != leader);
        let wake = async |id: &NodeId| fleet.replica(id.0, group).await.snapshot().await;
        futures::future::try_join_all(followers.map(wake)).await.unwrap();
        pass(2000).await;
        assert_eq!(fleet.any(group).await.status().term, status.term);
    }
}

#[tokio::test(start_paused = true)]
async fn a_log_that_is_kept_for_a_witness_is_not_shrunk_again_and_again() {
    let mut fleet = Fleet::unlike(3, 1, last_is_witness, |_, it| it.max_log_bytes = 64 << 10).await;
    fleet.kill(2).await;
    let node = fleet.any(0).await;
    for _ in 0..10 {
        node.propose(Command::Ballast("x".repeat(16 << 10))).await.unwrap();
    }
    pass(5000).await;
    let before = node.status();
    assert!(fleet.host(1).status().witness_bytes >= 160 << 10);
    pass(5000).await;
    assert_eq!(
        (node.status().last_index, node.status().snapshot),
        (before.last_index, before.snapshot)
    );
    fleet.start(2).await;
    fleet.until(|_| node.status().first_index > before.last_index).await;
}

#[tokio::test(start_paused = true)]
async fn a_group_sheds_a_host_that_has_come_back_as_its_second_witness() {
    let mut fleet = Fleet::unlike(5, 20, last_is_witness, |_, _| ()).await;
    fleet.wipe(2).await;
    fleet.each = |id, config| config.witness = id == 2 || id == 3;
    fleet.start(2).await;
    fleet.until(|it| it.host(1).directory_status().witnesses == ids([2, 3])).await;
    fleet.settle().await;
    for group in 0..20 {
        let status = fleet.any(group).await.status();
        assert!(status.voters.len() == 3 && status.witnesses.len() <= 1, "{status:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn with_one_full_host_a_group_takes_two_witnesses_and_can_lose_either() {
    let mut fleet = Fleet::unlike(3, 4, |id, config| config.witness = id > 1, |_, _| ()).await;
    assert_eq!(fleet.hosted(), [4; 3]);
    fleet.push(0..4, 1).await;
    fleet.wipe(3).await;
    fleet.each = |_, _| ();
    fleet.start(3).await;
    fleet.settle().await;
    fleet.kill(1).await;
    fleet.assert_hold(0..4, &[1]).await;
}

#[tokio::test(start_paused = true)]
async fn witness_hosts_alone_found_nothing() {
    let mut fleet = Fleet::unlike(3, 0, |_, config| config.witness = true, |_, _| ()).await;
    let waiting = fleet.host(1).directory_status().waiting.unwrap();
    assert!(waiting.contains("every voter would be a witness"), "{waiting}");
    fleet.kill(2).await;
    fleet.each = |_, _| ();
    fleet.start(2).await;
    fleet.host(1).create(0).await.unwrap();
    fleet.push(0..1, 1).await;
}
