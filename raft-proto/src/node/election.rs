//! Elections: campaigning, voting and counting votes. `election_timer` decides when.
//!
//! A candidate starts a new term, votes for itself and asks the other voters. It leads once a
//! quorum has voted for it (thesis §3.4).
//!
//! With `pre_vote`, it first asks whether it *would* win, without starting a term (§9.6). A node
//! that is cut off then cannot raise its term and depose a working leader when it returns. For the
//! same reason, a node that still hears its leader ignores a request for its vote, and does not
//! adopt the term in it (§4.2.3). With `check_quorum` off, it ignores only pre-votes.
//!
//! A candidate that too many have refused for it to win is a follower again at once.
//!
//! # Why it is safe
//!
//! - A node votes at most once in a term, and stores the vote before it sends it (§3.8). A
//!   candidate's own vote also counts only once it is stored. Any two quorums share a voter, so a
//!   term has at most one leader.
//! - A node votes only for a candidate whose log is at least as up to date as its own (§3.6.1). A
//!   committed entry is on a quorum, so the winner holds it.
//! - A vote counts only if it comes from the incarnation that the membership records. A node that
//!   lost its disk, and with it the memory of its vote, cannot vote a second time.
//! - A pre-vote is not stored and binds no one. It only leads to a real election.
//!
//! # Beyond the thesis
//!
//! Vote messages name the latest membership that their sender knows to be committed. Here a
//! membership takes effect only on commit (see `reconfigure`), and with no leader, nothing else
//! would spread that news.

use std::collections::BTreeSet;
use std::time::Duration;

use super::{RawNode, State};
use crate::{Ballot, LogId, Message, NodeId, Refusal, Replica, Term};

impl RawNode {
    /// Starts an election without waiting for the timeout.
    ///
    /// Voters that still hear from a leader will refuse it. To replace a live leader, use
    /// [`transfer_leadership`](Self::transfer_leadership) there.
    pub fn campaign(&mut self) -> Result<(), Refusal> {
        if self.is_leader() {
            return Ok(());
        }
        self.check_eligible()?;
        // With no other member, there is no one to hold a lease.
        let alone = self.membership.members().count() == 1;
        if self.config.lease_reads && self.timer.is_sticky(self.now) && !alone {
            return Err(Refusal::Unavailable("a leader may still hold this node's lease".into()));
        }
        self.start_campaign(if self.config.pre_vote { Ballot::PreVote } else { Ballot::Election });
        Ok(())
    }

    /// Reports strong evidence that a peer's process is dead, such as a refused connection.
    ///
    /// If it led, its followers hold an election at once. A wrong report does no harm, since the
    /// voters that still hear the leader refuse the pre-vote. Without PreVote, or with leases,
    /// this is the same as [`report_unreachable`](Self::report_unreachable).
    pub fn report_down(&mut self, now: Duration, peer: NodeId) {
        self.set_clock(now);
        self.report_unreachable(peer);
        let led = matches!(self.state, State::Follower { leader: Some(l) } if l.id == peer);
        let ahead = self.voters_ahead(Some(peer));
        if led && self.timer.on_leader_down(self.now, ahead) {
            self.state = State::Follower { leader: None };
            if ahead == 0 {
                self.on_election_timeout();
            }
        }
    }

    /// For a node that has started, or has founded a cluster. A sole voter campaigns at once.
    pub(super) fn start_election_timer(&mut self) {
        self.timer.on_start(self.now);
        if self.membership.is_sole_voter(self.me.id) {
            self.on_election_timeout();
        }
    }

    pub(super) fn check_eligible(&self) -> Result<(), Refusal> {
        if !self.is_voter() {
            Err(Refusal::Invalid(format!("node {} is not a voter", self.me.id)))
        } else if self.writing.is_stalled(self.now, &self.config) {
            Err(Refusal::Unavailable(format!("the disk of node {} is stalled", self.me.id)))
        } else {
            Ok(())
        }
    }

    /// With no leader, the timer waits for a write under way. Otherwise a disk that takes about a
    /// timeout to store a vote would let no election finish.
    pub(super) fn election_awaits_disk(&self) -> bool {
        let alone = self.membership.is_sole_voter(self.me.id);
        self.leader().is_none()
            && self.writing.under_way
            && (alone || !self.writing.is_stalled(self.now, &self.config))
    }

    pub(super) fn on_election_timeout(&mut self) {
        if self.is_candidate() {
            self.timer.on_election_failed(self.now);
        }
        if self.campaign().is_err() {
            self.state = State::Follower { leader: None };
            self.timer.restart(self.now);
        }
    }

    pub(super) fn start_campaign(&mut self, ballot: Ballot) {
        if ballot != Ballot::PreVote {
            self.enter_term(self.term.next());
            self.vote = Some(self.me);
        }
        self.state =
            State::Candidate { ballot, granted: BTreeSet::new(), refused: BTreeSet::new() };
        self.timer.on_campaign(self.now, ballot);
        self.ask_for_votes(ballot);
        if ballot == Ballot::PreVote {
            self.count_vote(self.me.id);
        }
    }

    pub(super) fn ask_for_votes(&mut self, ballot: Ballot) {
        let (last, membership) = (self.log.last(), self.membership.id());
        let request = Message::VoteRequest { ballot, last, membership };
        let wait = self.wait_for_disk();
        let voters = self.membership.all_voters().filter_map(|id| self.membership.replica(id));
        for to in voters.filter(|to| *to != self.me) {
            match ballot {
                Ballot::PreVote => self.outbox.send_in(self.term.next(), to, request.clone()),
                // Held back, so that a node whose disk hangs cannot depose anyone.
                _ => self.outbox.send_after(wait, to, request.clone()),
            }
        }
    }

    /// Whether this node is a candidate in a real election, and not in a pre-vote.
    pub(super) fn is_candidate(&self) -> bool {
        matches!(self.state, State::Candidate { ballot, .. } if ballot != Ballot::PreVote)
    }

    /// A candidate's own vote counts once it is durable, like any other.
    pub(super) fn count_own_vote(&mut self, durable_term: Term) {
        if self.is_candidate() && durable_term == self.term {
            self.count_vote(self.me.id);
        }
    }

    fn count_vote(&mut self, voter: NodeId) {
        let State::Candidate { ballot, granted, .. } = &mut self.state else { return };
        granted.insert(voter);
        // A witness leads only to pass its log to a full voter.
        let has_use = !self.is_witness || granted.iter().any(|id| !self.membership.is_witness(*id));
        if has_use && self.membership.is_quorum(|id| granted.contains(&id)) {
            match ballot {
                Ballot::PreVote => self.start_campaign(Ballot::Election),
                _ if self.is_witness => {
                    let voters = std::mem::take(granted);
                    self.become_leader();
                    self.count_on(&voters);
                }
                Ballot::Election | Ballot::Transfer => self.become_leader(),
            }
        }
    }

    /// The timer runs on, so that the next try comes when it would have.
    fn count_refusal(&mut self, voter: NodeId) {
        let State::Candidate { granted, refused, .. } = &mut self.state else { return };
        refused.insert(voter);
        if !self.membership.is_quorum(|id| granted.contains(&id) || !refused.contains(&id)) {
            self.state = State::Follower { leader: None };
        }
    }

    /// Whether to ignore a request for this kind of vote, because a leader seems to be at work.
    fn sticks_to_leader(&self, ballot: Ballot) -> bool {
        let binds = match ballot {
            Ballot::PreVote => true,
            Ballot::Election => self.config.check_quorum,
            Ballot::Transfer => false,
        };
        let is_loyal = self.timer.is_sticky(self.now) && !self.suspects_leader();
        binds && ((self.is_leader() && !self.has_lost_quorum()) || is_loyal)
    }

    /// The local membership plays no part here: this node may not know yet that it has a vote.
    pub(super) fn on_vote_request(
        &mut self,
        from: Replica,
        term: Term,
        ballot: Ballot,
        last: LogId,
        membership: LogId,
    ) {
        if term >= self.term && self.sticks_to_leader(ballot) {
            return;
        }
        let led = self.is_leader();
        let candidates_term = if ballot == Ballot::PreVote { Term(term.0 - 1) } else { term };
        self.observe_term(candidates_term);
        self.learn_commit(membership);

        let undecided =
            self.vote.is_none() && matches!(self.state, State::Follower { leader: None });
        let free = match ballot {
            Ballot::PreVote => term > self.term,
            _ => term == self.term && (undecided || self.vote == Some(from)),
        };
        let granted = free && last >= self.log.last();
        let reply = Message::VoteReply { ballot, granted, membership: self.membership.id() };
        if !granted {
            self.outbox.send(from, reply);
            let has_stood = self.vote == Some(self.me) && self.leader().is_none();
            if ballot == Ballot::Transfer && led && !self.is_leader() {
                self.timer.on_successor_too_late(self.now);
            } else if ballot == Ballot::Election && has_stood && last > self.log.last() {
                self.timer.on_better_rival(self.now);
            } else if free && self.is_witness && !self.membership.is_witness(from.id) {
                self.stand_for_longer_log();
            }
        } else if ballot == Ballot::PreVote {
            self.outbox.send_in(term, from, reply);
            self.yield_to_rival(from, last);
        } else {
            self.writing.dirty |= self.vote.replace(from).is_none();
            // A repeated request must not make a follower forget the leader that it elected.
            if !matches!(self.state, State::Follower { .. }) {
                self.state = State::Follower { leader: None };
            }
            self.timer.restart(self.now);
            self.outbox.send_after(self.wait_for_disk(), from, reply);
        }
    }

    /// This witness has refused a full voter for its log alone, so it may be the only one that can win.
    fn stand_for_longer_log(&mut self) {
        if self.is_candidate() || self.timer.holds_back(self.now) {
            return;
        }
        // Every witness refuses at the same moment. With no pre-vote, they would split each vote.
        let witnesses =
            || self.membership.all_voters().filter(|id| self.membership.is_witness(*id));
        let ahead = witnesses().filter(|id| *id < self.me.id).count() as u32;
        if ahead > 0 && !self.config.pre_vote {
            let wait = self.config.election_timeout * ahead / witnesses().count() as u32;
            self.timer.bring_forward(self.now + wait);
        } else {
            // If it may not stand yet, its timer brings it back.
            let _ = self.campaign();
        }
    }

    /// Two pre-candidates that back each other would both stand, and split the vote.
    fn yield_to_rival(&mut self, rival: Replica, rivals_last: LogId) {
        let rival_first =
            rivals_last > self.log.last() || self.turn_of(rival.id) < self.turn_of(self.me.id);
        match self.state {
            _ if !rival_first => {}
            State::Candidate { ballot: Ballot::PreVote, .. } => self.step_down(),
            _ => self.suspicion.on_rival_first(self.now, &self.config),
        }
    }

    pub(super) fn on_vote_reply(
        &mut self,
        from: Replica,
        term: Term,
        ballot: Ballot,
        granted: bool,
        membership: LogId,
    ) {
        let proposed = granted && ballot == Ballot::PreVote;
        if !proposed {
            self.observe_term(term);
        }
        self.learn_commit(membership);
        self.note_poll_reply(from, ballot);
        let current = term == if proposed { self.term.next() } else { self.term };
        let asked = matches!(self.state, State::Candidate { ballot: asked, .. } if asked == ballot);
        match (asked, granted) {
            _ if !current || !self.membership.contains(from) => {}
            (true, true) => self.count_vote(from.id),
            (true, false) => self.count_refusal(from.id),
            (false, _) if proposed => self.on_suspicion_shared(from),
            (false, _) => {}
        }
    }
}
