//! More work than the cluster can do.

use crate::support::*;

const LIMIT: usize = 64 << 10;

fn small_limits(config: &mut Config) {
    (config.max_command_bytes, config.max_pending_bytes) = (LIMIT, LIMIT);
    (config.raft.max_uncommitted_bytes, config.raft.max_append_bytes) = (LIMIT / 2, 4 << 10);
    (config.raft.max_unapplied_bytes, config.raft.max_cached_bytes) = (LIMIT / 4, LIMIT / 4);
}

#[tokio::test(start_paused = true)]
async fn a_flood_with_no_quorum_stays_in_bounds_and_every_call_says_truly_what_became_of_it() {
    for flooded in [1, 2] {
        let world = World::with(3, small_limits).await;
        (1..=3).for_each(|id| world.network().isolate(id));
        let node = world.node(flooded);
        let calls: Vec<_> = (0..2000).map(|n| submit(node.clone(), sized(n, 1000))).collect();
        let (began, mut most_pending) = (Instant::now(), 0);
        world
            .wait_until("every call has resolved", || {
                let status = node.status();
                most_pending = most_pending.max(status.pending_bytes);
                assert!(status.cached_bytes <= LIMIT, "{status:?}");
                calls.iter().all(|call| call.is_finished())
            })
            .await;
        assert!((LIMIT / 2..=LIMIT).contains(&most_pending), "{most_pending}");
        assert!(began.elapsed() <= ms(5200));

        let mut unknown = Vec::new();
        for (n, call) in (0..).zip(calls) {
            match call.await.unwrap() {
                Err(Error::OutcomeUnknown(Cause::TimedOut)) => unknown.push(n),
                Err(Error::NotApplied(Cause::Overloaded | Cause::NoLeader)) => {}
                other => panic!("call {n} gave {other:?}"),
            }
        }
        assert!((1..=2 * LIMIT / 1000).contains(&unknown.len()), "{unknown:?}");
        world.network().heal();
        pass(6000).await;
        assert_eq!(node.status().pending_bytes, 0);
        node.propose(sized(5000, 1000)).await.unwrap();
        let values = read(&node).await.unwrap();
        assert!(values.iter().all(|n| *n == 5000 || unknown.contains(n)), "{values:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn callers_beyond_the_limit_wait_for_room_and_all_succeed() {
    let world = World::with(3, small_limits).await;
    world.faults(1).slow = Some((Place::Write, ms(2)));
    let calls: Vec<_> = (0..900).map(|n| submit(world.node(n % 3 + 1), sized(n, 1000))).collect();
    for (n, call) in (0..).zip(calls) {
        assert_eq!(call.await.unwrap().unwrap().0, n);
    }
    assert_eq!(read(&world.node(2)).await.unwrap().len(), 900);
}

#[tokio::test(start_paused = true)]
async fn a_long_log_is_replayed_within_the_limits() {
    let mut world = World::with(3, small_limits).await;
    for n in 0..300 {
        world.node(2).propose(sized(n, 1000)).await.unwrap();
    }
    world.faults(2).slow = Some((Place::Apply, ms(50)));
    world.restart(2).await;
    let (node, mut most) = (world.node(2), 0);
    world
        .wait_until("the log is replayed", || {
            let status = node.status();
            most = most.max(status.unapplied_bytes.max(status.cached_bytes));
            status.commands == 300
        })
        .await;
    assert!((1..=LIMIT / 2).contains(&most), "{most}");
    world.assert_holds(0..300).await;
}

#[tokio::test(start_paused = true)]
async fn a_flood_starves_no_heartbeat() {
    let world = World::of(3).await;
    let (terms, before, end) =
        (world.terms(), world.faults(1).heartbeats, Instant::now() + ms(3000));
    pace_clock();
    let client = |n: u64| {
        let node = world.node(n % 3 + 1);
        tokio::spawn(async move {
            while Instant::now() < end {
                node.propose(small(n)).await.unwrap();
            }
        })
    };
    futures::future::try_join_all((0..90).map(client)).await.unwrap();
    let heartbeats = world.faults(1).heartbeats - before;
    assert!(heartbeats >= 2 * 25, "{heartbeats}");
    assert!(world.node(1).status().commands > 900);
    assert_eq!(world.terms(), terms);
}

#[tokio::test(start_paused = true)]
async fn a_flood_of_operators_requests_is_refused_beyond_a_bound() {
    let world = World::of(3).await;
    (1..=3).for_each(|id| world.network().isolate(id));
    let node = world.node(2);
    let outcomes = futures::future::join_all((0..500).map(|_| node.transfer_leadership(3))).await;
    let overloaded = |error: &Error| matches!(error, Error::NotApplied(Cause::Overloaded));
    let errors = outcomes.into_iter().map(Result::unwrap_err);
    assert!((300..500).contains(&errors.filter(overloaded).count()));
}
