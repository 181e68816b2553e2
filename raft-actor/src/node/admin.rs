//! An operator's calls: membership, leadership, snapshots and backups.

use std::path::Path;
use std::sync::atomic::Ordering;

use raft_proto::{Address, Confirm, Index, NodeId};
use raft_storage::SnapshotFile;
use tokio::sync::mpsc::error::TrySendError;
use tokio::sync::oneshot;
use tokio::time::{Instant, timeout, timeout_at};

use super::refuse;
use crate::control::Goal;
use crate::requests::{Request, Responder};
use crate::{Cause, Consistency, Digests, Error, Node, StateMachine, Status, StopReason};

/// # Membership and leadership
///
/// Each of these calls names a goal, and returns once it holds, so each is safe to repeat. The
/// leader refuses, with the reason, a step that would leave no live quorum.
///
/// A membership change has until [`operation_timeout`](crate::Config::operation_timeout), and a change
/// of leader until [`request_timeout`](crate::Config::request_timeout). After that no further step
/// is begun, and those taken remain.
///
/// A group on a [`Host`](crate::Host) refuses membership changes, since its hosts make those.
impl<S: StateMachine> Node<S> {
    /// Adds a running, empty node as a learner, waits for it to catch up, and makes it a voter.
    /// For a node that is already a member, it takes whichever of these steps remain.
    ///
    /// Dropping the future keeps the steps already taken; call again to finish.
    pub async fn add_voter(
        &self,
        id: impl Into<NodeId>,
        address: impl Into<Address>,
    ) -> Result<(), Error> {
        self.change(Goal::Member { id: id.into(), address: address.into(), voter: true }).await
    }

    /// Adds a running, empty node that receives the log and serves calls, but has no vote.
    /// A voter stays a voter.
    ///
    /// Dropping the future keeps the steps already taken; call again to finish.
    pub async fn add_learner(
        &self,
        id: impl Into<NodeId>,
        address: impl Into<Address>,
    ) -> Result<(), Error> {
        self.change(Goal::Member { id: id.into(), address: address.into(), voter: false }).await
    }

    /// Makes a learner a voter, once it has caught up.
    ///
    /// Dropping the future keeps the steps already taken; call again to finish.
    pub async fn promote(&self, id: impl Into<NodeId>) -> Result<(), Error> {
        self.change(Goal::Voter(id.into())).await
    }

    /// Makes a voter a learner. If it leads, it hands over.
    ///
    /// Dropping the future keeps the steps already taken; call again to finish.
    pub async fn demote(&self, id: impl Into<NodeId>) -> Result<(), Error> {
        self.change(Goal::Learner(id.into())).await
    }

    /// Removes a member, even the leader or this node. It stops when it learns of that. Its id
    /// cannot be added again, though a node with that id can [`join`](crate::Config::join).
    ///
    /// Dropping the future keeps the steps already taken; call again to finish.
    pub async fn remove(&self, id: impl Into<NodeId>) -> Result<(), Error> {
        self.change(Goal::Gone(id.into())).await
    }

    /// Removes this node, and waits until it has stopped. If it leads, it hands over first.
    ///
    /// With [`join`](crate::Config::join), its next start brings it back, with the directory that it
    /// has or with an empty one. Dropping the future keeps the steps already taken; call again to
    /// finish.
    pub async fn leave(&self) -> Result<(), Error> {
        let (removed, shared) = (self.remove(self.id()).await, &self.0.shared);
        if !matches!(shared.stop.get(), Some(StopReason::Removed)) {
            removed?;
        }
        // The node is told that it is out, unless it has been cut off this very moment.
        let patience = shared.config.raft.election_timeout;
        let _ = timeout(patience, shared.ended.wait()).await;
        if !shared.has_stopped() {
            shared.note_stop(StopReason::Removed);
            self.0.begin_shutdown();
        }
        shared.ended.wait().await;
        Ok(())
    }

    /// Makes exactly these members the voters, in one joint change. The others become learners.
    ///
    /// Dropping the future keeps the steps already taken; call again to finish.
    pub async fn set_voters(
        &self,
        ids: impl IntoIterator<Item: Into<NodeId>>,
    ) -> Result<(), Error> {
        self.change(Goal::Voters(ids.into_iter().map(Into::into).collect())).await
    }

    /// Records a member's new address. The member must already answer there.
    ///
    /// Dropping the future keeps the steps already taken; call again to finish.
    pub async fn set_address(
        &self,
        id: impl Into<NodeId>,
        address: impl Into<Address>,
    ) -> Result<(), Error> {
        self.change(Goal::Address(id.into(), address.into())).await
    }

    /// Makes a voter the leader. Proposals wait meanwhile, for one election timeout at most. If another
    /// voter has a higher [priority](crate::Config::priority), that one soon leads again.
    ///
    /// Dropping the future does not undo a handover or an election that has begun.
    pub async fn transfer_leadership(&self, to: impl Into<NodeId>) -> Result<(), Error> {
        let to = to.into();
        if to == self.id() && self.0.shared.config.witness {
            return refuse(Cause::Witness).await;
        }
        let goal = Goal::Leader(to);
        self.ask(|caller| Request::Reach(goal, caller)).await
    }

    /// Has the leader hand over to the live voter with the longest log, and returns the new leader.
    ///
    /// Dropping the future does not undo a handover or an election that has begun.
    pub async fn replace_leader(&self) -> Result<NodeId, Error> {
        let goal = Goal::LeaderOtherThan(self.wait_for_leader().await?);
        self.ask(|caller| Request::Reach(goal, caller)).await?;
        self.wait_for_leader().await.map_err(|error| Error::OutcomeUnknown(error.cause().clone()))
    }

    /// Makes this node the leader: by a transfer if there is one, and otherwise by an election.
    ///
    /// Dropping the future does not undo a handover or an election that has begun.
    pub async fn campaign(&self) -> Result<(), Error> {
        self.transfer_leadership(self.id()).await
    }

    /// Changes this node's [priority](crate::Config::priority) until it stops, and returns once the
    /// membership records that. Any change of leader follows by itself.
    ///
    /// If the call fails with [`Error::OutcomeUnknown`] or its future is dropped, the node goes on
    /// asking for the new priority.
    pub async fn set_priority(&self, priority: u32) -> Result<(), Error> {
        let (shared, mut watch) = (&self.0.shared, self.watch());
        if shared.hosting.seat().is_some() {
            let reason = "a group goes by its hosts' priorities; use `Host::set_priority`";
            return refuse(Cause::Refused(reason.into())).await;
        } else if shared.config.witness {
            return refuse(Cause::Witness).await;
        } else if shared.has_stopped() {
            return refuse(shared.stopped_cause()).await;
        }
        shared.priority.store(priority, Ordering::Relaxed);
        let is_over = |status: &Status| {
            status.priorities.get(&status.id).copied().unwrap_or(0) == priority
                || shared.priority.load(Ordering::Relaxed) != priority
        };
        let late = "the priority is not recorded yet; that takes a leader, and no member that runs \
                    the first release";
        match timeout(shared.config.request_timeout, watch.wait_for(is_over)).await {
            Ok(Ok(_)) => Ok(()),
            Ok(Err(reason)) => Err(Error::OutcomeUnknown(Cause::Stopped(reason))),
            Err(_) => Err(Error::OutcomeUnknown(Cause::Unfinished(late.into()))),
        }
    }

    async fn change(&self, goal: Goal) -> Result<(), Error> {
        let shared = &self.0.shared;
        if shared.hosting.seat().is_some() {
            let reason = "the hosts choose the members of a group; use `Host::move_group`";
            return refuse(Cause::Refused(reason.into())).await;
        }
        // Otherwise a deposed leader could find the goal met in a membership that is long past.
        // It is no read of the state, so it works on a witness too.
        match shared.reads.join(Confirm::Quorum, &shared.wakeup) {
            Ok(group) => group.wait().await.clone().map_err(Error::NotApplied)?,
            Err(cause) => return refuse(cause).await,
        };
        self.ask(|caller| Request::Reach(goal, caller)).await
    }
}

/// # Snapshots, backups and digests
impl<S: StateMachine> Node<S> {
    /// Takes a snapshot on this node, and returns the index that it covers. The log is then dropped
    /// through the snapshot before. Dropping the future does not cancel it.
    pub async fn snapshot(&self) -> Result<Index, Error> {
        Ok(self.ask(Request::Snapshot).await?.id().last.index)
    }

    /// Writes a new file that holds every write acknowledged before this call, and returns the
    /// index that it covers. `raftctl restore` makes a new cluster from it. It fails if `path` exists.
    ///
    /// If the future is dropped, the file appears whole or not at all.
    pub async fn backup(&self, path: impl AsRef<Path>) -> Result<Index, Error> {
        let (path, shared) = (path.as_ref().to_owned(), &self.0.shared);
        let deadline = Instant::now() + shared.config.operation_timeout;
        let file = self.fresh_snapshot().await?;
        let index = file.id().last.index;
        let too_late =
            "the backup was not written in time, and may yet appear; raise `operation_timeout`";
        match timeout_at(deadline, shared.snapshots.unblock(move || file.export(&path))).await {
            Ok(Ok(())) => Ok(index),
            Ok(Err(error)) if error.is_bad_path() => {
                Err(Error::NotApplied(Cause::Refused(error.to_string())))
            }
            Ok(Err(error)) => Err(Error::NotApplied(Cause::Unavailable(error.to_string()))),
            Err(_) => Err(Error::OutcomeUnknown(Cause::Unfinished(too_late.into()))),
        }
    }

    /// A snapshot that holds every write acknowledged before this call.
    pub(crate) async fn fresh_snapshot(&self) -> Result<SnapshotFile, Error> {
        self.catch_up(Consistency::Linearizable).await?;
        self.ask(Request::Snapshot).await
    }

    /// Has every replica take its [`digest`](StateMachine::digest) at one index, and compares them.
    ///
    /// A mismatch also raises [`Event::Diverged`](crate::Event::Diverged) and a metric on this
    /// node, even if the future is dropped.
    pub async fn compare_digests(&self) -> Result<Digests, Error> {
        self.ask(Request::CompareDigests).await
    }

    pub(super) async fn ask<T>(
        &self,
        request: impl FnOnce(Responder<T>) -> Request,
    ) -> Result<T, Error> {
        let (caller, ticket) = oneshot::channel();
        if let Err(error) = self.0.requests.try_send(Box::new(request(caller))) {
            let full = matches!(error, TrySendError::Full(_));
            return refuse(if full { Cause::Overloaded } else { self.0.shared.stopped_cause() })
                .await;
        }
        self.0.shared.wakeup.notify();
        // A request that slips in as the mailbox closes is never taken out of it. The status would
        // tell of the end too, but its watchers are woken at every change, and in a random order.
        tokio::select! {
            biased;
            answer = ticket => answer.unwrap_or_else(|_| Err(self.0.shared.abandoned())),
            _ = self.0.shared.ended.wait() => Err(self.0.shared.abandoned()),
        }
    }
}
