//! Whether a host is ready, and whether it can be stopped.

use crate::support::*;

#[tokio::test(start_paused = true)]
async fn a_host_is_ready_once_its_replicas_have_caught_up() {
    let mut fleet = Fleet::of(3).await;
    fleet.kill(3).await;
    fleet.push(0..3, 1).await;
    fleet.trouble(3, 1, Some(Trouble::Hangs));
    fleet.start(3).await;
    pass(10_000).await;
    assert_refused(fleet.host(3).check_ready().await, "such as that of group 1");
    assert_refused(fleet.host(1).check_can_stop().await, "group 1");
    fleet.trouble(3, 1, None);
    fleet.host(3).wait_until_ready().await.unwrap();
    fleet.host(1).check_can_stop().await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_failover_and_new_groups_leave_the_other_hosts_ready() {
    let mut fleet = Fleet::of(30).await;
    let directory = fleet.host(1).status().directory;
    let (survivor, victim) = (directory.leader.unwrap().0, directory.leader.unwrap().0 % 3 + 1);
    fleet.kill(victim).await;
    for group in 30..50 {
        fleet.host(survivor).create(group).await.unwrap();
        fleet.host(survivor).check_ready().await.unwrap();
        pass(5).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_host_cannot_stop_if_one_group_needs_it_though_the_directory_does_not() {
    let mut fleet = Fleet::with(5, 0, |_, _| ()).await;
    fleet.host(1).create_on(0, [1, 2, 3]).await.unwrap();
    fleet.host(1).create_on(1, [5]).await.unwrap();
    fleet.settle().await;
    fleet.host(1).check_can_stop().await.unwrap();
    assert_refused(fleet.host(5).check_can_stop().await, "group 1");

    fleet.host(2).announce_shutdown();
    assert_refused(fleet.host(1).check_can_stop().await, "[2] are down, behind or stopping");
    assert_refused(fleet.host(2).check_ready().await, "stopping");
    fleet.kill(2).await;
    assert_refused(fleet.host(3).check_can_stop().await, "group 0");
    fleet.host(4).check_can_stop().await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn the_status_shows_how_replicas_and_leaders_are_spread() {
    let mut fleet = Fleet::of(6).await;
    fleet.kill(3).await;
    fleet.settle().await;
    let status = fleet.host(1).status();
    let shown = Vec::from_iter(status.hosts.values().map(|it| (it.up, it.hosted, it.led)));
    assert_eq!((status.groups, shown), (6, vec![(true, 6, 3), (true, 6, 3), (false, 6, 0)]));
}
