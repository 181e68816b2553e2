//! The questions that an orchestrator asks before it sends a node clients, or stops it.

use std::sync::atomic::Ordering;

use tokio::time::{Instant, sleep};

use crate::requests::{Question, Request};
use crate::{Cause, Error, Node, StateMachine};

/// # Health
///
/// The two checks ask the cluster afresh, and take one election timeout at most. Every error is
/// [`Error::NotApplied`], and gives the cause. Dropping the future has no effect.
impl<S: StateMachine> Node<S> {
    /// Succeeds if this node knows a leader, has caught up, and has the place that the cluster
    /// means for it: that of a voter, or of a learner that is to stay one.
    ///
    /// A node that lost its data is not ready until it has its vote back. So in a rolling restart,
    /// wait for this before you go on to the next node.
    pub async fn check_ready(&self) -> Result<(), Error> {
        self.ask(|caller| Request::Check(Question::Ready, caller)).await
    }

    /// Waits until [`check_ready`](Self::check_ready) succeeds, as after a start or a join. It gives
    /// up after [`operation_timeout`](crate::Config::operation_timeout), with the latest cause.
    pub async fn wait_until_ready(&self) -> Result<(), Error> {
        let config = &self.0.shared.config;
        let deadline = Instant::now() + config.operation_timeout;
        loop {
            match self.check_ready().await {
                Err(error)
                    if !matches!(error.cause(), Cause::Stopped(_)) && Instant::now() < deadline =>
                {
                    sleep(config.tick_interval()).await;
                }
                outcome => return outcome,
            }
        }
    }

    /// Succeeds if the other nodes keep a quorum without this one, of voters that answer now and
    /// have caught up. On the leader, they must also reach each other.
    ///
    /// It reserves nothing: two nodes that ask at the same moment may both succeed. Stop one at a
    /// time.
    pub async fn check_can_stop(&self) -> Result<(), Error> {
        self.ask(|caller| Request::Check(Question::CanStop, caller)).await
    }

    /// Says that this node is about to be shut down. It goes on working, but is no longer ready,
    /// and no other node's [`check_can_stop`](Self::check_can_stop) counts on it.
    ///
    /// [`shutdown`](Self::shutdown) does this too. Call it earlier if you first wait for your own
    /// clients to finish.
    pub fn announce_shutdown(&self) {
        self.0.shared.stop_announced.store(true, Ordering::Release);
    }
}
