//! Work that belongs to one term of this node's leadership.

use std::fmt;
use std::future::pending;

use raft_proto::Term;

use crate::{Error, Node, StateMachine, StopReason};

/// One term that this node leads. [`Node::while_leading`] gives it to a task.
pub struct Leadership<S: StateMachine> {
    node: Node<S>,
    term: Term,
}

/// # Work on the leader
impl<S: StateMachine> Node<S> {
    /// Runs a clone of `task` once in each term that this node leads, and drops it when that term ends. It
    /// returns when the node has stopped. Run it on every node.
    ///
    /// The task starts once this node has applied everything from earlier terms. So a decision that
    /// it takes from the state, and proposes through its [`Leadership`], is never overtaken by an
    /// earlier leader's task, nor overtakes a later one's.
    ///
    /// This is no lock on the outside world. A leader that is paused or cut off learns late that it
    /// was replaced, so for a while the task can run on two nodes. Where that would do harm, send
    /// the [`term`](Leadership::term) along, and have the receiver refuse an older one.
    ///
    /// Dropping the future drops the task. If you spawn it, its handle keeps the node running until
    /// you call [`shutdown`](Self::shutdown).
    pub async fn while_leading<F: Future<Output = ()>>(
        &self,
        task: impl FnOnce(Leadership<S>) -> F + Clone,
    ) -> StopReason {
        let shared = &self.0.shared;
        loop {
            let term = tokio::select! {
                biased;
                _ = shared.ended.wait() => return shared.note_stop(StopReason::Shutdown),
                term = shared.leading.wait_for(|term| term != 0) => term,
            };
            let work = task.clone()(Leadership { node: self.clone(), term: Term(term) });
            let work = async {
                work.await;
                pending().await
            };
            tokio::select! {
                biased;
                _ = shared.leading.wait_for(|led| led != term) => {}
                () = work => {}
            }
        }
    }
}

impl<S: StateMachine> Leadership<S> {
    /// The term. Each later leader has a higher one.
    pub fn term(&self) -> Term {
        self.term
    }

    /// The node that leads it.
    pub fn node(&self) -> &Node<S> {
        &self.node
    }

    /// Like [`Node::propose`], but the command is applied as part of this term or not at all. It is
    /// never passed on to a later leader: it fails with [`Cause::TermEnded`](crate::Cause) instead.
    ///
    /// If the future is dropped, the command may still be applied, though ahead of anything that a
    /// later term holds.
    pub async fn propose(&self, command: S::Command) -> Result<S::Output, Error> {
        self.node.propose_as(None, Some(self.term), command).await
    }

    /// Like [`Node::propose_batch`], and bound to this term as [`propose`](Self::propose) is. An empty
    /// batch succeeds even after the term has ended.
    pub async fn propose_batch(
        &self,
        commands: impl IntoIterator<Item = S::Command>,
    ) -> Result<Vec<S::Output>, Error> {
        self.node.answer(Ok(self.node.enqueue_batch(Some(self.term), commands).await?)).await
    }
}

impl<S: StateMachine> Clone for Leadership<S> {
    fn clone(&self) -> Leadership<S> {
        Leadership { node: self.node.clone(), term: self.term }
    }
}

impl<S: StateMachine> fmt::Debug for Leadership<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Leadership")
            .field("node", &self.node.id())
            .field("term", &self.term)
            .finish()
    }
}
