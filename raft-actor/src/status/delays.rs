//! Works out why a node that has a leader cannot serve, for
//! [`Status::waiting`](crate::Status::waiting).
//!
//! Only what has lasted an election timeout counts, so that ordinary work does not show.

use std::time::Duration;

use raft_proto::{Index, NodeId};

use super::leaderless::quorum_needed;
use crate::machine::CurrentCommand;
use crate::peers::Peers;
use crate::view::View;

#[derive(Default)]
pub(crate) struct Delays {
    committing: Lag,
    applying: Lag,
    /// When a call last timed out, of those that the present leader had all the time for.
    leader_missed_at: Option<Duration>,
    /// When any call last timed out, unless a leader has confirmed a read since.
    timed_out_at: Option<Duration>,
}

/// Times how long a position in the log takes to get to where it was wanted.
#[derive(Default)]
struct Lag {
    target: Index,
    since: Duration,
}

impl Lag {
    fn observe(&mut self, now: Duration, reached: Index, wanted: Index) {
        if reached >= self.target.min(wanted) {
            *self = Lag { target: wanted, since: now };
        }
    }
}

impl Delays {
    /// Notes whether the oldest unanswered call is about to time out. A caller looks at the status
    /// once its call has failed, so the reason must outlast the call.
    pub(crate) fn note_timeouts(&mut self, view: &View, oldest_call: Option<Duration>) {
        let is_overdue = |since: Duration| view.now >= since + view.timing.request;
        if oldest_call.is_some_and(is_overdue) {
            self.timed_out_at = Some(view.now);
            if is_overdue(view.leader_since) {
                self.leader_missed_at = Some(view.now);
            }
        }
    }

    pub(crate) fn on_read_confirmed(&mut self) {
        self.timed_out_at = None;
    }

    pub(crate) fn tick(&mut self, view: &View, leaders_commit: Index) {
        let commit = view.core.commit;
        self.committing.observe(view.now, commit, view.core.last.index.max(leaders_commit));
        self.applying.observe(view.now, view.applied, commit);
    }

    /// Trouble in this node's own disk or state machine.
    pub(crate) fn local_trouble(&self, view: &View, command: &CurrentCommand) -> Option<String> {
        if view.core.stalled {
            return Some("this node's disk is stalled: a write has not returned".into());
        }
        view.timeout_since(self.applying.since).then(|| {
            let (applied, commit) = (view.applied, view.core.commit);
            let at = command.describe().map(|it| format!(", and is at {it}")).unwrap_or_default();
            format!("the state machine is behind: it has applied {applied} of {commit}{at}")
        })
    }

    /// Trouble in getting calls through `leader`, which may be this node.
    pub(crate) fn cluster_trouble(
        &self,
        view: &View,
        peers: &Peers,
        leader: NodeId,
        oldest_call: Option<Duration>,
    ) -> Option<String> {
        // What waited for a leader is not that leader's fault.
        let began = view.leader_since.max(peers.leader.unbroken_since());
        let lasts = |since: Duration| view.timeout_since(since.max(began));
        let is_recent = |at: Option<Duration>| at.is_some_and(|at| !view.timeout_since(at));
        let uncommitted = lasts(self.committing.since);
        let trouble = if view.is_leader() {
            let slow = || "this node leads, and its entries are slow to reach a quorum".into();
            why_cannot_commit(view).or_else(|| uncommitted.then(slow))
        } else {
            let unanswered = is_recent(self.leader_missed_at) || oldest_call.is_some_and(lasts);
            follower_trouble(view, peers, leader, uncommitted, unanswered)
        };
        // Leaders may come and go so fast that none has the time to be blamed.
        let unserved = "a call has timed out, and no leader has confirmed a read since; if that \
                        lasts, check the disks, and that large packets pass between the voters";
        trouble.or_else(|| is_recent(self.timed_out_at).then(|| unserved.into()))
    }
}

fn follower_trouble(
    view: &View,
    peers: &Peers,
    leader: NodeId,
    uncommitted: bool,
    unanswered: bool,
) -> Option<String> {
    let (heard_at, commit, wanted) =
        (peers.leader.heard_at(), view.core.commit, peers.leader.commit());
    if view.now >= heard_at + view.timing.greeting {
        let silent = uncommitted || view.timeout_since(heard_at);
        silent.then(|| format!("the leader, node {leader}, is silent; {}", quorum_needed(view)))
    } else if peers.liveness.unreachable(view).contains(&view.me.id) {
        Some(format!("the leader, node {leader}, does not hear this node"))
    } else if uncommitted && commit < wanted {
        Some(format!(
            "this node is catching up, and has {commit} of {wanted} entries; if that lasts, \
             check that large packets from the leader, node {leader}, reach it"
        ))
    } else {
        (uncommitted || unanswered).then(|| {
            format!(
                "the leader, node {leader}, is slow to answer: it may lack a quorum, or not \
                 receive this node's packets"
            )
        })
    }
}

/// On a leader that has had the time to hear from its followers, and lacks a live quorum.
pub(crate) fn why_cannot_commit(view: &View) -> Option<String> {
    let had_time = view.is_leader() && view.timeout_since(view.leader_since);
    (had_time && !view.membership().is_quorum(|id| view.is_live(id))).then(|| {
        let lacking = Vec::from_iter(view.core.peers.keys().filter(|id| !view.is_live(**id)));
        format!(
            "this node leads but cannot commit: nodes {lacking:?} do not answer, have a \
             stalled disk, or do not receive large packets"
        )
    })
}
