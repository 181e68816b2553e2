//! The limits of a whole host, and groups that must not harm the others.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use raft_actor::{Replicated, StartError};
use serde::{Deserialize, Serialize};

use crate::support::*;

fn ballast(kib: usize) -> Command {
    Command::Ballast("x".repeat(kib << 10))
}

#[tokio::test(start_paused = true)]
async fn a_full_host_refuses_a_new_group_until_there_is_room() {
    let fleet = Fleet::with(3, 4, |_, host| host.max_replicas = 4).await;
    assert_refused(fleet.host(1).create(4).await, "is full");
    fleet.host(2).delete(0).await.unwrap();
    fleet.host(1).create(4).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_flooded_group_that_hangs_is_refused_and_the_others_keep_their_latency() {
    let fleet = Fleet::with(3, 2, |config, host| {
        (config.max_command_bytes, host.max_memory_bytes) = (64 << 10, 1 << 20);
    })
    .await;
    (1..=3).for_each(|id| fleet.trouble(id, 0, Some(Trouble::Hangs)));
    let flooded = fleet.replica(1, 0).await;
    for _ in 0..200 {
        let node = flooded.clone();
        tokio::spawn(async move { node.propose(ballast(32)).await });
        pass(10).await;
    }
    assert_refused(flooded.propose(ballast(32)).await, "max_memory_bytes");
    assert!((900 << 10..1300 << 10).contains(&fleet.host(1).status().memory_bytes));
    let began = Instant::now();
    fleet.push(1..2, 1).await;
    assert!(began.elapsed() < ms(10));

    (1..=3).for_each(|id| fleet.trouble(id, 0, None));
    fleet.settle().await;
    assert_eq!(fleet.host(1).status().memory_bytes, 0);
    flooded.propose(ballast(32)).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn the_longest_logs_are_cut_when_the_hosts_log_is_over_its_budget() {
    let fleet = Fleet::with(3, 8, |_, host| host.max_log_bytes = 1 << 20).await;
    for round in 0..320 {
        fleet.any(round % 8).await.propose(ballast(16)).await.unwrap();
        pass(10).await;
    }
    fleet.settle().await;
    (1..=3).for_each(|id| assert!(fleet.log(id).usage().live_bytes <= 1 << 20));
}

#[tokio::test(start_paused = true)]
async fn snapshots_and_transfers_all_get_their_turn_within_the_smallest_budgets() {
    let mut fleet = Fleet::with(3, 12, |config, host| {
        config.snapshot_after_commands = Some(1);
        (host.max_snapshots, host.max_transfers, host.max_threads) = (1, 1, 1);
    })
    .await;
    fleet.kill(3).await;
    for value in 1..=3 {
        fleet.push(0..12, value).await;
        fleet.settle().await;
    }
    fleet.start(3).await;
    fleet.host(3).wait_until_ready().await.unwrap();
    fleet.assert_hold(0..12, &[1, 2, 3]).await;
}

static BLOCKED: AtomicUsize = AtomicUsize::new(0);

/// It answers with how many state machines were blocking at once.
#[derive(Clone, Default, Serialize, Deserialize)]
struct Blocker;

impl Replicated for Blocker {
    type Command = ();
    type Output = usize;
    const BLOCKING: bool = true;

    fn apply(&mut self, (): ()) -> usize {
        BLOCKED.fetch_add(1, SeqCst);
        std::thread::sleep(ms(5));
        BLOCKED.fetch_sub(1, SeqCst)
    }
}

#[tokio::test(start_paused = true)]
async fn state_machines_that_block_share_a_few_threads() {
    let host = Host::builder(1).in_memory().configure_host(|host| host.max_threads = 2);
    let host = host.spawn(|_| async { Ok(Blocker) }).await.unwrap();
    let call = async |group: u64| {
        host.create(group).await?;
        host.group(group).await?.propose(()).await
    };
    let at_once = futures::future::try_join_all((0..40).map(call)).await.unwrap();
    assert!(BTreeSet::from_iter(at_once).is_subset(&[1, 2].into()));
    host.shutdown().await.unwrap();
}

#[tokio::test]
async fn settings_that_cannot_work_are_refused() {
    type Case = (fn(&mut HostConfig), &'static str);
    let cases: [Case; 3] = [
        (|host| host.replicas = 0, "replicas is 0"),
        (|host| host.sleep_after = Some(Duration::MAX), "a year at most"),
        (|host| host.max_memory_bytes = 1, "twice max_command_bytes"),
    ];
    for (change, words) in cases {
        let host = Host::builder(1).in_memory().configure_host(change);
        let started = host.spawn(|_| async { Ok(Blocker) }).await;
        assert_matches!(started, Err(StartError::Settings(why)) if why.contains(words));
    }
    let started = Host::builder(1).spawn(|_| async { Ok(Blocker) }).await;
    assert_matches!(started, Err(StartError::Settings(why)) if why.contains("data_dir"));
}

#[tokio::test(start_paused = true)]
async fn a_group_that_hangs_holds_up_no_other_groups_snapshot() {
    let fleet = Fleet::with(1, 2, |config, host| {
        (config.snapshot_after_commands, host.max_snapshots) = (Some(1), 1);
    })
    .await;
    fleet.trouble(1, 0, Some(Trouble::Hangs));
    fleet.any(0).await.propose(Command::Push(1)).await.unwrap_err();
    fleet.any(1).await.snapshot().await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn deletions_that_hang_hold_up_no_new_group() {
    let host = Host::builder(1).in_memory().on_removed(|_| std::future::pending());
    let host = host.spawn(|_| async { Ok(Shard::default()) }).await.unwrap();
    for group in 0..300 {
        host.create(group).await.unwrap();
        host.group(group).await.unwrap().read(|_| ()).await.unwrap();
        host.delete(group).await.unwrap();
    }
}
