//! A race that is too narrow to bring about through the public API.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::*;
use crate::{MemoryStore, Replicated};

#[derive(Clone, Serialize, Deserialize)]
struct Nothing;

impl Replicated for Nothing {
    type Command = ();
    type Output = ();

    fn apply(&mut self, (): ()) {}
}

/// A sender that has found room in the mailbox can put its request there after the actor has
/// emptied it for the last time. A mailbox that nothing reads stands for that.
#[tokio::test(start_paused = true)]
async fn an_operators_call_that_slips_in_as_the_node_stops_is_answered() {
    let mut node = Node::builder(1).log_store(MemoryStore::new()).spawn(Nothing).await.unwrap();
    let (requests, unread) = mpsc::channel(1);
    let _read = std::mem::replace(&mut Arc::get_mut(&mut node.0).unwrap().requests, requests);
    let call = timeout(Duration::from_secs(600), node.snapshot());
    let (outcome, stop) = tokio::join!(biased; call, node.shutdown());
    stop.unwrap();
    assert_eq!(unread.len(), 1);
    assert!(matches!(outcome, Ok(Err(Error::OutcomeUnknown(Cause::Stopped(_))))), "{outcome:?}");
}
