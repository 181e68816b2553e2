//! Idle groups sleep, and wake whenever they are needed.

use raft_actor::net::{Body, Inbox, Network, Packet};
use raft_actor::proto::{Ballot, Message};

use crate::support::*;

fn all_asleep(fleet: &Fleet) -> bool {
    fleet.hosts().map(|host| host.status().replicas).all(|it| it.asleep == it.hosted)
}

fn is_sleep_note(packet: &Packet) -> bool {
    matches!(&packet.body, Body::Control(bytes) if bytes.windows(5).any(|it| it == b"Sleep"))
}

async fn terms(fleet: &Fleet, host: u64, groups: u64) -> Vec<u64> {
    let term = async |group| fleet.replica(host, group).await.status().term.0;
    futures::future::join_all((0..groups).map(term)).await
}

#[tokio::test(start_paused = true)]
async fn idle_groups_send_nothing_and_no_one_is_taken_for_silent() {
    let fleet = Fleet::of(6).await;
    let packets = fleet.wire().packets;
    let before = terms(&fleet, 1, 6).await;
    let mut events = fleet.replica(1, 0).await.events();
    pass(100_000).await;
    for host in fleet.hosts() {
        host.check_ready().await.unwrap();
        host.check_can_stop().await.unwrap();
        host.group(0).await.unwrap().read_with(Consistency::Stale, |_| ()).await.unwrap();
        assert!(host.locate(0).unwrap().leader.is_some());
    }
    assert!(all_asleep(&fleet) && fleet.wire().packets == packets);

    let began = Instant::now();
    fleet.push(0..6, 1).await;
    assert!(began.elapsed() < ms(100));
    assert!(fleet.until(all_asleep).await < ms(1000));
    assert_eq!(terms(&fleet, 1, 6).await, before);
    let status = fleet.replica(1, 0).await.status();
    assert!(status.unreachable.is_empty() && status.waiting.is_none());
    assert!(tokio::time::timeout(ms(1), events.next()).await.is_err());
}

#[tokio::test(start_paused = true)]
async fn reads_on_a_follower_keep_a_group_awake_and_a_restart_hardly_does() {
    let mut fleet = Fleet::of(1).await;
    let (leader, [follower, _]) = (fleet.leader(0), fleet.followers(0));
    let sleeps = |fleet: &Fleet| fleet.host(leader).status().replicas.asleep == 1;
    fleet.replica(follower, 0).await.read(|_| ()).await.unwrap();
    assert!(fleet.until(sleeps).await >= ms(500));

    fleet.kill(follower).await;
    fleet.start(follower).await;
    fleet.until(|it| it.host(follower).locate(0).is_some_and(|it| it.leader.is_some())).await;
    assert!(fleet.until(sleeps).await < ms(400));
}

#[tokio::test(start_paused = true)]
async fn with_sleep_switched_off_groups_stay_awake() {
    let mut fleet = Fleet::of(1).await;
    fleet.settings = |_, host| host.sleep_after = None;
    for id in 1..=3 {
        fleet.kill(id).await;
        fleet.start(id).await;
    }
    pass(20_000).await;
    assert!(fleet.hosts().all(|host| host.status().replicas.asleep == 0));
    assert_eq!(fleet.led().iter().sum::<usize>(), 1);
}

#[tokio::test(start_paused = true)]
async fn sleeping_groups_fail_over_evenly_with_no_caller_and_the_host_gets_its_share_back() {
    let mut fleet = Fleet::of(60).await;
    fleet.kill(3).await;
    assert!(fleet.until(|it| it.led().iter().sum::<usize>() == 60).await < ms(500));
    // One dead peer keeps no group awake.
    fleet.settle().await;
    assert!(all_asleep(&fleet) && fleet.hosts().all(|it| it.status().replicas.unready == 0));
    assert_even(fleet.led(), 60);

    fleet.push(0..30, 1).await;
    fleet.start(3).await;
    fleet.settle().await;
    assert_even(fleet.led(), 60);
    fleet.assert_hold(0..30, &[1]).await;
}

#[tokio::test(start_paused = true)]
async fn sleeping_groups_leave_a_host_that_falls_silent_whatever_the_settings() {
    let settings: [fn(&mut Config, &mut HostConfig); 5] = [
        |_, _| (),
        |config, _| config.raft.lease_reads = true,
        |config, _| config.raft.pre_vote = false,
        |config, _| config.raft.check_quorum = false,
        |config, _| config.fast_failover = false,
    ];
    for settings in settings {
        let fleet = Fleet::with(3, 9, settings).await;
        fleet.network.isolate(3);
        let took =
            fleet.until(|it| (0..9).all(|group| it.leader_without(group, 3).is_some())).await;
        assert!(took < ms(6000), "{took:?}");
        fleet.push(0..9, 1).await;
        // The groups with no quorum in reach sleep too.
        fleet.until(all_asleep).await;
        fleet.network.heal();
        fleet.settle().await;
        for group in 0..9 {
            let held = fleet.replica(3, group).await;
            assert_eq!(
                held.read_with(Consistency::Stale, |it| it.values.clone()).await.unwrap(),
                [1]
            );
        }
        assert_even(fleet.led(), 9);
    }
}

#[tokio::test(start_paused = true)]
async fn a_mass_failover_takes_turns_serves_callers_first_and_fells_no_healthy_leader() {
    let mut fleet = Fleet::of(900).await;
    let (lost, before) = (
        Vec::from_iter((0..900).map(|group| fleet.leader(group) == 3)),
        terms(&fleet, 1, 900).await,
    );
    fleet.network.delay(1, 2, ms(5));
    fleet.kill(3).await;
    let (began, last) = (Instant::now(), lost.iter().rposition(|it| *it).unwrap() as u64);
    fleet.push(last..last + 1, 1).await;
    assert!(began.elapsed() < ms(200));
    fleet.until(|it| it.led().iter().sum::<usize>() == 900).await;
    let after = terms(&fleet, 1, 900).await;
    (0..900)
        .for_each(|group| assert_eq!(after[group] != before[group], lost[group], "group {group}"));
}

#[tokio::test(start_paused = true)]
async fn a_lagging_follower_wakes_the_sleeper_that_has_to_lead() {
    let fleet = Fleet::of(1).await;
    let (leader, [behind, ahead]) = (fleet.leader(0), fleet.followers(0));
    fleet.network.cut(leader, behind);
    fleet.replica(leader, 0).await.propose(Command::Push(1)).await.unwrap();
    fleet.until(|it| it.host(ahead).status().replicas.asleep == 1).await;
    fleet.network.isolate(leader);
    fleet.until(|it| it.leader_without(0, leader).is_some()).await;
    assert_eq!(fleet.replica(behind, 0).await.read(|it| it.values.clone()).await.unwrap(), [1]);
}

#[tokio::test(start_paused = true)]
async fn a_follower_that_misses_the_sleep_note_deposes_no_one() {
    let fleet = Fleet::of(1).await;
    let before = terms(&fleet, 1, 1).await;
    fleet.wire().loses = Some(is_sleep_note);
    fleet.push(0..1, 1).await;
    pass(20_000).await;
    assert!(!all_asleep(&fleet));
    fleet.wire().loses = None;
    fleet.until(all_asleep).await;
    assert_eq!(terms(&fleet, 1, 1).await, before);
}

#[tokio::test(start_paused = true)]
async fn a_group_stays_awake_for_a_pending_read() {
    let fleet = Fleet::of(1).await;
    let follower = fleet.replica(fleet.followers(0)[0], 0).await;
    fleet.wire().loses = Some(|it| matches!(it.body, Body::Raft(_, Message::ReadRequest { .. })));
    let (read, ()) = tokio::join!(follower.read(|_| ()), async {
        fleet.push(0..1, 1).await;
        pass(3000).await;
        fleet.wire().loses = None;
    });
    read.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_leader_that_is_demoted_stays_awake_until_it_has_handed_over() {
    let fleet = Fleet::of(1).await;
    let (leader, followers) = (fleet.leader(0), fleet.followers(0));
    fleet.wire().loses = Some(|it| matches!(it.body, Body::Raft(_, Message::TimeoutNow { .. })));
    fleet.host(leader).move_group(0, followers).await.unwrap();
    assert!(followers.contains(&fleet.leader(0)));
}

#[tokio::test(start_paused = true)]
async fn a_follower_that_gets_only_beats_learns_of_the_leader() {
    let mut fleet = Fleet::of(1).await;
    let follower = fleet.followers(0)[0];
    fleet.wire().loses = Some(|it| it.group == GroupId(0));
    fleet.kill(follower).await;
    fleet.start(follower).await;
    pass(5000).await;
    assert!(all_asleep(&fleet) && fleet.host(follower).locate(0).unwrap().leader.is_none());
    fleet.wire().loses = None;
    fleet.until(|it| it.host(follower).locate(0).unwrap().leader.is_some()).await;
}

#[tokio::test(start_paused = true)]
async fn followers_wake_when_only_their_leaders_replica_stops() {
    let fleet = Fleet::of(1).await;
    let leader = fleet.leader(0);
    fleet.trouble(leader, 0, Some(Trouble::CannotOpen));
    fleet.replica(leader, 0).await.abort();
    assert!(fleet.until(|it| it.leader_without(0, leader).is_some()).await < ms(3000));
}

#[tokio::test(start_paused = true)]
async fn groups_with_no_quorum_sleep_until_a_host_returns() {
    let mut fleet = Fleet::of(6).await;
    fleet.kill(2).await;
    fleet.kill(3).await;
    fleet.settle().await;
    assert!(all_asleep(&fleet) && fleet.led() == [0]);
    assert_refused(fleet.replica(1, 0).await.propose(Command::Push(1)).await, "no leader");
    fleet.start(2).await;
    assert!(fleet.until(|it| it.led().iter().sum::<usize>() == 6).await < ms(3000));
}

#[tokio::test(start_paused = true)]
async fn a_witness_that_restarts_with_no_leader_stands_before_it_sleeps() {
    // With leases, a node that has just started waits a whole timeout.
    let leases = |config: &mut Config, _: &mut HostConfig| config.raft.lease_reads = true;
    let mut fleet = Fleet::unlike(3, 12, |id, it| it.witness = id == 3, leases).await;
    // Host 2 has to hear from the witness first.
    fleet.wire().loses = Some(|it| {
        let is_asked =
            matches!(it.body, Body::Raft(_, Message::VoteRequest { ballot: Ballot::PreVote, .. }));
        is_asked && it.from.id == NodeId(2) && it.group < GroupId::RESERVED
    });
    fleet.kill(3).await;
    fleet.kill(1).await;
    fleet.until(all_asleep).await;
    fleet.start(3).await;
    assert!(fleet.until(|it| it.led() == [12, 0]).await < ms(10_000));
}

#[tokio::test(start_paused = true)]
async fn packets_do_not_put_off_the_retry_of_replicas_that_found_no_leader() {
    let mut fleet = Fleet::of(1).await;
    fleet.wire().loses = Some(|it| it.group == GroupId(0) && matches!(it.body, Body::Raft(..)));
    fleet.wire().tape = Some(Vec::new());
    fleet.kill(fleet.leader(0)).await;
    pass(15_000).await;
    assert!(all_asleep(&fleet) && fleet.led() == [0, 0]);
    fleet.wire().loses = None;

    let mut tape = fleet.wire().tape.take().unwrap();
    tape.retain(|(_, packet)| matches!(packet.body, Body::Control(_)));
    let (inbox, _receiver) = Inbox::channel(NodeId(9), 1 << 20);
    let mut replayer = fleet.network.endpoint("tape");
    replayer.start(inbox).await.unwrap();
    for _ in 0..4 {
        tape.iter().for_each(|(to, packet)| replayer.send(to, packet.clone()));
        pass(10_000).await;
    }
    assert_eq!(fleet.led().iter().sum::<usize>(), 1);
}

#[tokio::test(start_paused = true)]
async fn a_lease_does_not_outlast_a_sleep() {
    let fleet = Fleet::with(3, 1, |config, _| config.raft.lease_reads = true).await;
    let (leader, [successor, _]) = (fleet.leader(0), fleet.followers(0));
    // Beats still pass, so the old leader sleeps on.
    let loses: [fn(&Packet) -> bool; 3] = [
        |it| it.group == GroupId(0) && [it.from.id, it.to].contains(&NodeId(1)),
        |it| it.group == GroupId(0) && [it.from.id, it.to].contains(&NodeId(2)),
        |it| it.group == GroupId(0) && [it.from.id, it.to].contains(&NodeId(3)),
    ];
    fleet.wire().loses = Some(loses[leader as usize - 1]);
    fleet.replica(successor, 0).await.propose(Command::Push(1)).await.unwrap();
    assert_eq!(fleet.host(leader).status().replicas.asleep, 1);
    let read =
        fleet.replica(leader, 0).await.read_with(Consistency::Lease, |it| it.values.len()).await;
    assert_matches!(read, Err(Error::NotApplied(_)));
}

#[tokio::test(start_paused = true)]
async fn timers_fire_on_time_in_a_group_that_sleeps_and_its_time_goes_on() {
    let fleet = Fleet::of(1).await;
    let node = fleet.any(0).await;
    let began = Instant::now();
    node.propose(Command::Later(ms(400_000), 7)).await.unwrap();
    assert!(fleet.until(all_asleep).await < ms(1000));
    node.wait_until(|it| it.values == [7]).await.unwrap();
    assert!((ms(400_000)..ms(401_000)).contains(&began.elapsed()), "{:?}", began.elapsed());

    fleet.until(all_asleep).await;
    let packets = fleet.wire().packets;
    pass(100_000).await;
    assert_eq!(fleet.wire().packets, packets);
    node.propose(Command::Time).await.unwrap();
    assert!((500..=501).contains(&node.read(|it| it.values[1]).await.unwrap()));
}

#[tokio::test(start_paused = true)]
async fn hosts_that_are_short_of_processor_time_keep_their_leaders_and_get_to_sleep() {
    let fleet = Fleet::of(6).await;
    let before = terms(&fleet, 1, 6).await;
    // Every round of the runtime's tasks takes longer and longer, up to half an election timeout.
    let hog = tokio::spawn(async {
        for millis in (50..500).step_by(10).chain([500; 400]) {
            tokio::time::advance(ms(millis)).await;
        }
    });
    pass(15_000).await;
    for group in 0..6 {
        let _ = fleet.any(group).await.propose(Command::Push(1)).await;
    }
    fleet.until(all_asleep).await;
    assert!(!hog.is_finished());
    hog.await.unwrap();
    assert_eq!(terms(&fleet, 1, 6).await, before);

    pass(10_000).await;
    fleet.network.isolate(3);
    assert!(
        fleet.until(|it| (0..6).all(|group| it.leader_without(group, 3).is_some())).await
            < ms(1500)
    );
}

#[tokio::test(start_paused = true)]
async fn one_broken_link_keeps_no_group_awake_for_long() {
    let fleet = Fleet::of(9).await;
    fleet.network.cut(1, 2);
    pass(3000).await;
    fleet.settle().await;
    for group in 0..9 {
        fleet.replica(3, group).await.propose(Command::Push(1)).await.unwrap();
    }
    fleet.network.heal();
    fleet.assert_hold(0..9, &[1]).await;
}

#[tokio::test(start_paused = true)]
async fn a_replica_does_not_sleep_before_it_knows_that_it_has_caught_up() {
    let mut fleet = Fleet::of(1).await;
    let follower = fleet.followers(0)[0];
    fleet.wire().loses = Some(|it| matches!(it.body, Body::Raft(_, Message::ReadRequest { .. })));
    fleet.kill(follower).await;
    fleet.start(follower).await;
    pass(5000).await;
    fleet.wire().loses = None;
    fleet.settle().await;
    assert_eq!(fleet.host(follower).status().replicas.unready, 0);
}
