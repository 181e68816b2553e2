//! State machines that hold values of any type, in any encoding.

use std::fmt::Debug;

use raft_actor::{Encoding, MemoryStore, Node, Replicated, StateMachine};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

pub(crate) const BINCODE: usize = 0;
pub(crate) const PACK: usize = 1;
pub(crate) const JSON: usize = 2;
const ENCODINGS: [Encoding; 3] = [Encoding::Bincode, Encoding::MessagePack, Encoding::Json];

/// Awaits `function::<ENCODING>()` for each encoding.
macro_rules! in_each_encoding {
    ($function:ident) => {
        $function::<BINCODE>().await;
        $function::<PACK>().await;
        $function::<JSON>().await;
    };
}
pub(crate) use in_each_encoding;

pub(crate) trait Value:
    Clone + Serialize + DeserializeOwned + Send + Sync + 'static
{
}
impl<T: Clone + Serialize + DeserializeOwned + Send + Sync + 'static> Value for T {}

/// Holds one value, which can reach the state or an output without having been a command.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Holder<T, const E: usize>(pub(crate) T);

impl<T: Value, const E: usize> Replicated for Holder<T, E> {
    /// A new value, or none.
    type Command = Vec<T>;
    type Output = T;
    const ENCODING: Encoding = ENCODINGS[E];

    fn apply(&mut self, mut new: Vec<T>) -> T {
        if let Some(new) = new.pop() {
            self.0 = new;
        }
        self.0.clone()
    }
}

/// Its state, command and output are the bare value, with nothing around it.
#[derive(Clone, Serialize, Deserialize)]
#[serde(transparent)]
pub(crate) struct Bare<T, const E: usize>(pub(crate) T);

impl<T: Value, const E: usize> Replicated for Bare<T, E> {
    type Command = T;
    type Output = T;
    const ENCODING: Encoding = ENCODINGS[E];

    /// Returns the value before.
    fn apply(&mut self, new: T) -> T {
        std::mem::replace(&mut self.0, new)
    }
}

/// As many levels deep as it is long.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) enum Chain {
    #[default]
    End,
    In(Box<Chain>),
}

impl Chain {
    pub(crate) fn of(length: usize) -> Chain {
        (0..length).fold(Chain::End, |chain, _| Chain::In(Box::new(chain)))
    }

    pub(crate) fn len(&self) -> usize {
        let (mut chain, mut length) = (self, 0);
        while let Chain::In(rest) = chain {
            (chain, length) = (rest, length + 1);
        }
        length
    }

    /// The length. Dropping a long chain would overflow the test's own stack.
    pub(crate) fn unwind(mut self) -> usize {
        let length = self.len();
        while let Chain::In(rest) = self {
            self = *rest;
        }
        length
    }
}

/// A chain that small commands make longer or shorter.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(transparent)]
pub(crate) struct Grower<const E: usize>(pub(crate) Chain);

impl<const E: usize> Replicated for Grower<E> {
    /// The new length.
    type Command = usize;
    type Output = ();
    const ENCODING: Encoding = ENCODINGS[E];

    fn apply(&mut self, length: usize) {
        self.0 = Chain::of(length);
    }
}

/// A cluster of one.
pub(crate) async fn alone<S: StateMachine>(store: &MemoryStore, machine: S) -> Node<S> {
    Node::builder(1).log_store(store.clone()).spawn(machine).await.unwrap()
}

#[track_caller]
pub(crate) fn assert_says(text: impl ToString, part: &str) {
    let text = text.to_string();
    assert!(text.contains(part), "expected {part:?} in {text:?}");
}

#[track_caller]
pub(crate) fn assert_not_applied<T: Debug>(outcome: Result<T, raft_actor::Error>, part: &str) {
    match outcome {
        Err(raft_actor::Error::NotApplied(cause)) => assert_says(cause, part),
        other => panic!("expected a refusal with {part:?}, and got {other:?}"),
    }
}
