//! Works out why a node cannot serve, for [`Status::waiting`](crate::Status::waiting).

use std::time::Duration;

use raft_proto::{Index, NodeId};

use super::Actor;
use crate::apply::Position;

#[derive(Default)]
pub(super) struct Waiting {
    committing: Lag,
    applying: Lag,
    /// When a call last passed its deadline with no answer from the leader.
    timed_out_at: Option<Duration>,
    /// When a call last passed its deadline under any leader or none, unless one has answered since.
    unserved_at: Option<Duration>,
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

impl Actor {
    /// A caller looks at the status once its call has failed, so the reason must outlast the call.
    pub(super) fn note_timeouts(&mut self) {
        let calls = [self.proposing.oldest_uncommitted(), self.reading.oldest_unconfirmed()];
        let is_due = |since: Duration| self.now >= since + self.shared.config.request_timeout;
        if calls.into_iter().flatten().any(is_due) {
            self.waiting.unserved_at = Some(self.now);
            if is_due(self.steward.since()) {
                self.waiting.timed_out_at = Some(self.now);
            }
        }
    }

    pub(super) fn on_leader_answered(&mut self) {
        self.waiting.unserved_at = None;
    }

    pub(super) fn tick_waiting(&mut self) {
        let (commit, now) = (self.core.commit(), self.now);
        let wanted = self.core.status().last.index.max(self.peers.leaders_commit);
        self.waiting.committing.observe(now, commit, wanted);
        self.waiting.applying.observe(now, self.shared.applied(), commit);
    }

    /// Why this node cannot serve, if it cannot.
    pub(super) fn waiting_for(&self) -> Option<String> {
        let mut reason = match self.leader() {
            Some(leader) => self.trouble_under(leader).or_else(|| self.why_unserved())?,
            None => self.why_no_leader(),
        };
        for peer in self.peers.refusals.keys().take(3) {
            if let Some(refusal) = self.recent_refusal(*peer) {
                reason += &format!("; node {peer} is refused: {refusal}");
            }
        }
        Some(reason)
    }

    /// Only what has lasted an election timeout counts, so that ordinary work does not show.
    fn trouble_under(&self, leader: NodeId) -> Option<String> {
        let status = self.core.status();
        let lasts = |since: Duration| self.now >= since + self.election_timeout();
        // What waited for a leader is not that leader's fault.
        let began = self.steward.since().max(self.peers.in_touch_since);
        let uncommitted = lasts(self.waiting.committing.since.max(began));
        let unheard = || self.unreachable().contains(&self.me.id);
        let calls = [self.proposing.oldest_uncommitted(), self.reading.oldest_unconfirmed()];
        let timed_out = self.waiting.timed_out_at.is_some_and(|at| !lasts(at));
        Some(if self.outlived().is_some() {
            self.why_outlived(leader)
        } else if status.stalled {
            "this node's disk is stalled: a write has not returned".into()
        } else if lasts(self.waiting.applying.since) {
            let (applied, commit) = (self.shared.applied(), status.commit);
            let at = self
                .shared
                .current_command
                .describe()
                .map(|command| format!(", and is at {command}"));
            let at = at.unwrap_or_default();
            format!("the state machine is behind: it has applied {applied} of {commit}{at}")
        } else if let Some(reason) = self.why_cannot_commit() {
            reason
        } else if self.is_leader() {
            uncommitted
                .then_some("this node leads, and its entries are slow to reach a quorum")?
                .into()
        } else if self.now >= self.peers.leader_heard_at + self.shared.config.greeting_interval() {
            let silent = uncommitted || lasts(self.peers.leader_heard_at);
            silent.then(|| format!("the leader, node {leader}, is silent; {}", self.needed()))?
        } else if unheard() {
            format!("the leader, node {leader}, does not hear this node")
        } else if uncommitted && status.commit < self.peers.leaders_commit {
            let (commit, wanted) = (status.commit, self.peers.leaders_commit);
            format!(
                "this node is catching up, and has {commit} of {wanted} entries; if that lasts, \
                 check that large packets from the leader, node {leader}, reach it"
            )
        } else if uncommitted
            || timed_out
            || calls.into_iter().flatten().any(|at| lasts(at.max(began)))
        {
            format!(
                "the leader, node {leader}, is slow to answer: it may lack a quorum, or not \
                 receive this node's packets"
            )
        } else {
            return None;
        })
    }

    /// On a leader that has had the time to hear from its followers, and lacks a live quorum.
    pub(super) fn why_cannot_commit(&self) -> Option<String> {
        let status = self.core.status();
        let is_live = |id| status.peers.get(&id).is_none_or(|peer| peer.live);
        let had_time = self.now >= self.steward.since() + self.election_timeout();
        (self.is_leader() && had_time && !status.membership.is_quorum(is_live)).then(|| {
            let lacking = Vec::from_iter(status.peers.keys().filter(|id| !is_live(**id)));
            format!(
                "this node leads but cannot commit: nodes {lacking:?} do not answer, have a \
                 stalled disk, or do not receive large packets"
            )
        })
    }

    /// Leaders may come and go so fast that none has the time to be blamed.
    fn why_unserved(&self) -> Option<String> {
        self.waiting.unserved_at.filter(|at| self.now < *at + self.election_timeout())?;
        Some(
            "a call has timed out, and no leader has confirmed a read since; if that \
             lasts, check the disks, and that large packets pass between the voters"
                .into(),
        )
    }

    fn needed(&self) -> String {
        let membership = self.core.membership();
        let voters = Vec::from_iter(membership.voters());
        let also = match Vec::from_iter(membership.outgoing()) {
            old if old.is_empty() => String::new(),
            old => format!(", and until the change of voters ends, a majority of {old:?}"),
        };
        format!("a majority of the voters {voters:?} must be running{also}")
    }

    fn absentees(&self) -> String {
        let sought = |id| Some(format!("node {id} at {}", self.address_of(id)?));
        let absent = Vec::from_iter(self.unreachable().into_iter().filter_map(sought).take(5));
        match absent.is_empty() {
            true => String::new(),
            false => format!(
                "; there is no answer from {}, with the data that each had; if they have moved, give \
                 every node the whole list as `moved`; if their data is lost, see `raftctl recover`",
                absent.join(", ")
            ),
        }
    }

    fn why_no_leader(&self) -> String {
        let (membership, self_heal) = (self.core.membership(), self.shared.config.self_heal);
        let lost_data =
            self.joining.displaced || self.founding.has_lost_data() || self.cluster().is_some();
        let mut reason = if membership.contains(self.me) {
            format!("no leader is known; {}{}", self.needed(), self.absentees())
        } else if !self.is_blank() {
            "this node is catching up, and has no leader".into()
        } else if lost_data && !self_heal {
            "this node has no data and self-healing is off; remove it and add it under a new id"
                .into()
        } else if lost_data {
            "this node has no data, so it has no vote; it waits for a majority of the voters, \
             without it, to elect a leader that takes it in"
                .into()
        } else {
            self.founding.obstacle(self.now)
        };
        if lost_data
            && self.is_blank()
            && !self.joining.displaced
            && self.founding.founders().len() < 2
        {
            reason += "; if it was the only voter, restore a backup into a new directory";
        }
        if let Some(Position { cluster, .. }) = self.state_without_log.filter(|_| self.is_blank()) {
            reason += &format!(
                "; the state machine's own files hold state of cluster {cluster}, and must be \
                 moved away before this node can found another"
            );
            if self.outlived().is_none() {
                reason += " or join one";
            }
        }
        let sought_at = self.address_of(self.me.id).filter(|_| membership.contains(self.me));
        let actual = &self.peers.address;
        match sought_at.filter(|at| self.peers.dialable && *at != actual) {
            Some(sought_at) => format!(
                "others look for it at {sought_at}, and it is at {actual}; if it has moved, record \
                 the new address through another member, or if no majority is left at its old \
                 addresses, start each node with the new ones as `moved` (`--moved`); otherwise: {reason}"
            ),
            None => reason,
        }
    }
}
