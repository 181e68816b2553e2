//! More callers than a node has room for.

use std::time::Duration;

use raft_actor::{Cause, Error, LocalNetwork, MemoryStore, Node, Replicated};
use tokio::task::JoinSet;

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
