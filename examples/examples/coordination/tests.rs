use raft_testkit::TestCluster;
use raft_testkit::conformance::check_state_machine;
use raft_testkit::sim::{Rng, Simulator};
use tokio::time::{sleep, timeout};

use super::service::Command;
use super::*;

const HOUR: Duration = Duration::from_secs(3600);

#[test]
fn runs() -> Result<(), BoxError> {
    main()
}

#[test]
fn the_service_has_at_most_120_lines() {
    assert!(include_str!("service.rs").lines().count() <= 120);
}

#[tokio::test]
async fn a_lease_expires_late_enough_across_kills_a_snapshot_and_a_wipe() -> Result<(), BoxError> {
    let mut cluster = three_nodes().await?;
    cluster.node(1).campaign().await?;
    let service = Service(cluster.node(1));
    let (asked, ttl) = (Instant::now(), Duration::from_secs(12));
    let short = service.acquire("short", "ann", ttl).await?;
    let long = service.acquire("long", "ann", HOUR).await?;

    // A second snapshot drops the log that holds the grants.
    for _ in 0..2 {
        service.release(service.acquire("other", "ann", HOUR).await?).await?;
        for node in [1, 2, 3].map(|id| cluster.node(id)) {
            node.read(|_| ()).await?;
            node.snapshot().await?;
        }
    }
    cluster.kill(1).await;
    cluster.start(&[1]).await?;
    for id in 1..=3 {
        cluster.kill(id).await;
    }
    cluster.start(&[1, 2, 3]).await?;
    cluster.wipe(3).await?;
    cluster.start(&[3]).await?;
    assert!(cluster.node(3).status().snapshot.is_some(), "it was healed from the log");

    // The node that now keeps the time knows of the timers only from a snapshot.
    cluster.node(3).campaign().await?;
    let service = Service(cluster.node(3));
    let next = timeout(ttl * 10, service.acquire("short", "bob", HOUR)).await??;
    assert!(asked.elapsed() >= ttl && Instant::now() > short.safe_until);
    assert_eq!(next.token, 5);
    assert!(service.renew(&short).await?.is_none());
    assert_eq!(service.renew(&long).await?.map(|lease| lease.token), Some(long.token));
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn only_the_holder_renews_or_releases_and_a_watch_sees_each_holder() -> Result<(), BoxError> {
    let cluster = TestCluster::new(3, |_| Locks::default()).start().await;
    let (service, ttl) = (Service(cluster.node(2)), Duration::from_secs(10));
    let mut watch = service.watch("lock".into()).await?;
    let first = service.acquire("lock", "ann", ttl).await?;
    for _ in 0..5 {
        sleep(ttl / 2).await;
        assert!(service.renew(&first).await?.is_some());
    }
    let renewed = Instant::now();
    let second = service.acquire("lock", "bob", ttl).await?;
    assert!((ttl * 9 / 10..ttl * 11 / 10).contains(&renewed.elapsed()));

    assert!(service.renew(&first).await?.is_none());
    service.release(first).await?;
    assert!(service.renew(&second).await?.is_some());
    service.release(second).await?;
    for due in [None, Some(1), None, Some(2), None] {
        let update = timeout(ttl, watch.next()).await?.ok_or("the watch has ended")?;
        assert_eq!((update.value.map(|grant| grant.token), update.missed), (due, false));
    }
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn a_slow_answer_does_not_move_the_holders_deadline() -> Result<(), BoxError> {
    let cluster = TestCluster::new(3, |_| Locks::default()).start().await;
    let (leader, far) = (cluster.leader().await, cluster.followers().await.remove(0));
    cluster.network().delay(leader.id(), far.id(), Duration::from_millis(400));
    let ttl = Duration::from_secs(1);
    let lease = Service(far).acquire("lock", "ann", ttl).await?;
    Service(leader).acquire("lock", "bob", ttl).await?;
    assert!(Instant::now() > lease.safe_until);
    Ok(())
}

fn draw(rng: &mut Rng) -> Command {
    let (lock, token) = (rng.u8(..3).to_string(), rng.u64(..20));
    let (owner, ttl) = (rng.u8(..).to_string(), Duration::from_millis(rng.u64(..6000)));
    match rng.u8(..4) {
        0 => Command::Acquire { lock, owner, ttl },
        1 => Command::Release { lock, token },
        _ => Command::Renew { lock, token },
    }
}

#[tokio::test]
async fn the_locks_conform() -> Result<(), BoxError> {
    let mut rng = Rng::with_seed(1);
    let commands = (0..200).map(|_| draw(&mut rng));
    Ok(check_state_machine(|_| Locks::default(), commands, Locks::clone).await?)
}

#[test]
fn replicas_agree_in_the_simulator() -> Result<(), BoxError> {
    Ok(Simulator::new(Locks::default, draw).run(0..4).map(drop)?)
}
