//! More callers than a node has room for.

use std::time::Duration;

use raft_actor::{LocalNetwork, Replicated};
use tokio::task::JoinSet;

use crate::support::*;

#[derive(Clone, serde::Serialize, serde::Deserialize)]
struct Nothing;

impl Replicated for Nothing {
    type Command = ();
    type Output = ();
    fn apply(&mut self, (): ()) {}
}

#[tokio::test(start_paused = true)]
async fn the_line_for_room_is_bounded() {
    let node = Node::builder(1)
        .log_store(MemoryStore::new())
        .network(LocalNetwork::new().endpoint("never added"))
        .configure(|config| (config.max_command_bytes, config.max_pending_bytes) = (1, 1));
    let (node, mut calls) = (node.spawn(Nothing).await.unwrap(), JoinSet::new());
    // One gets in, 16,384 wait, and five find no place.
    for _ in 0..16_390 {
        let node = node.clone();
        calls.spawn(async move { node.propose(()).await });
    }
    for (wait, refused) in [(Duration::from_millis(10), 5), (Duration::from_secs(3), 16_384)] {
        tokio::time::sleep(wait).await;
        let mut ended = 0;
        while let Some(outcome) = calls.try_join_next() {
            assert!(matches!(outcome.unwrap(), Err(Error::NotApplied(Cause::Overloaded))));
            ended += 1;
        }
        assert_eq!(ended, refused);
    }
}

#[tokio::test(start_paused = true)]
async fn waiting_callers_keep_their_order_and_one_that_gives_up_is_left_out() {
    let world = World::with(1, |config| {
        (config.max_command_bytes, config.max_pending_bytes) = (2000, 2000);
    })
    .await;
    world.faults(1).stuck = Some(Place::Write);
    // The small ones would fit beside the first, and must not overtake the large ones.
    let sizes = [1000, 1900, 10, 1900, 10, 1000];
    let calls: Vec<_> =
        (0..).zip(sizes).map(|(n, size)| submit(world.node(1), sized(n, size))).collect();
    pass(100).await;
    calls[3].abort();
    world.faults(1).stuck = None;
    pass(100).await;
    world.assert_holds([0, 1, 2, 4, 5]).await;
    assert_eq!(world.node(1).status().pending_bytes, 0);
}

#[tokio::test(start_paused = true)]
async fn time_in_line_counts_towards_the_deadline_and_a_shutdown_empties_the_line() {
    let world = World::with(1, |config| {
        (config.max_command_bytes, config.max_pending_bytes) = (100, 100);
    })
    .await;
    world.faults(1).stuck = Some(Place::Write);
    let (node, began) = (world.node(1), Instant::now());
    submit(node.clone(), small(0));
    pass(3000).await;
    // It is let in when the first one times out, 2 s from now.
    assert_matches!(node.propose(small(1)).await, Err(Error::OutcomeUnknown(Cause::TimedOut)));
    assert!((ms(8000)..=ms(8050)).contains(&began.elapsed()), "{:?}", began.elapsed());

    let [_, waiting] = [2, 3].map(|n| submit(node.clone(), small(n)));
    pass(10).await;
    tokio::spawn(async move { node.shutdown().await });
    assert_matches!(waiting.await.unwrap(), Err(Error::NotApplied(Cause::Stopped(_))));
}

#[tokio::test(start_paused = true)]
async fn a_caller_that_retries_every_refusal_at_once_lets_other_tasks_run() {
    let node = Node::builder(1).log_store(MemoryStore::new()).spawn(Nothing).await.unwrap();
    node.shutdown().await.unwrap();
    for kind in 0..4 {
        let other = tokio::spawn(async {});
        for _ in 0..1000 {
            let refused = match kind {
                0 => node.propose(()).await,
                1 => node.open_session().await.map(drop),
                2 => node.read(|_| ()).await,
                _ => node.campaign().await,
            };
            assert_matches!(refused, Err(Error::NotApplied(_)));
        }
        assert!(other.is_finished(), "calls of kind {kind} never yield");
    }
}
