//! Proposals, and how a follower passes them to the leader.
//!
//! The leader appends a proposal to its log. A follower *forwards* it, which the thesis mentions as
//! an option (§6.2). A forward can be lost or repeated, and the thesis leaves duplicates to client
//! sessions (§6.3). The protocol here is our own, and appends a forward at most once without them.
//!
//! Each run of a node's process draws a random number, its *origin*. In each term, a follower
//! numbers its commands from 0, and keeps them until the leader acknowledges them. If that takes
//! long, it asks what has arrived. It sends commands again only when the leader says that they are
//! missing.
//!
//! # Why it is safe
//!
//! - For each origin, the leader remembers the next number, and accepts only that one. A copy is
//!   therefore ignored, and commands keep their order.
//! - A forward is good for one term. The follower drops what it holds when the term changes.
//! - The leader need not store its numbers. A node that restarts never leads the same term again.
//! - A follower that restarts counts from 0 again, but under a new origin.

use std::collections::VecDeque;
use std::time::Duration;

use bytes::Bytes;

use super::{RawNode, State};
use crate::{Entry, Index, Message, Payload, Refusal, Replica, Rewinds, Term};

/// Forgetting an origin could append its commands twice, so at this many the leader ends its term.
const MAX_ORIGINS: usize = 4096;

/// Where a proposal can appear in the log.
///
/// It is appended at most once, and only with this term. So once an entry of a later term is
/// committed and the proposal has not been, it never will be, and it is safe to propose it again.
///
/// A [`restore`](crate::Ready::restore) through this term or a later one skips entries that may
/// hold it. Unless it appears after that, its outcome is unknown: do not propose it again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Proposed {
    /// The term of its entry.
    pub term: Term,
    /// The index of its entry, if this node is the leader.
    pub index: Option<Index>,
}

/// This term's forwarded commands that the leader has not acknowledged.
#[derive(Debug, Default)]
pub(super) struct Forwards {
    /// The number of the first.
    first: u64,
    commands: VecDeque<Bytes>,
    bytes: usize,
    /// How many of them have been sent.
    sent: usize,
    /// When to ask what became of those.
    ask_at: Duration,
    rewinds: Rewinds,
}

impl Forwards {
    pub(super) fn len(&self) -> usize {
        self.commands.len()
    }

    pub(super) fn is_empty(&self) -> bool {
        self.commands.is_empty()
    }
}

impl RawNode {
    /// Appends a command to the log, or on a follower, forwards it to the leader.
    ///
    /// # Errors
    ///
    /// A refusal means that nothing happened: there is no leader, forwarding is off, a byte limit
    /// is reached, or leadership is being handed over.
    #[inline]
    pub fn propose(&mut self, command: Bytes) -> Result<Proposed, Refusal> {
        let index = match self.state {
            State::Leader(_) => {
                self.check_room()?;
                Some(self.append(Payload::Command(command)))
            }
            State::Follower { leader: Some(_) } if self.config.forward_proposals => {
                if self.forwards.bytes >= self.config.max_inflight_bytes {
                    return Err(Refusal::Full);
                }
                self.forwards.bytes += Entry::command_size(&command);
                self.forwards.commands.push_back(command);
                None
            }
            _ => return Err(self.not_leader()),
        };
        Ok(Proposed { term: self.term, index })
    }

    /// Puts `stand_in` in the place of a forwarded `command` that the leader has not acknowledged.
    /// At most one of the two is appended.
    ///
    /// Forwards are accepted in order, so one that cannot get through holds up all that follow.
    /// When its caller gives up, replace it by a small command that does nothing.
    pub fn withdraw(&mut self, command: &Bytes, stand_in: Bytes) {
        let forwards = &mut self.forwards;
        if let Some(queued) = forwards.commands.iter_mut().find(|queued| *queued == command) {
            forwards.bytes =
                forwards.bytes - Entry::command_size(queued) + Entry::command_size(&stand_in);
            (*queued, forwards.rewinds) = (stand_in, Rewinds::default());
        }
    }

    fn check_room(&self) -> Result<(), Refusal> {
        if self.is_transferring() || self.is_witness {
            Err(Refusal::Transferring)
        } else if self.log.uncommitted_bytes() >= self.config.max_uncommitted_bytes {
            Err(Refusal::Full)
        } else {
            Ok(())
        }
    }

    pub(super) fn flush_forwards(&mut self) {
        let State::Follower { leader: Some(leader) } = self.state else { return };
        let forwards = &mut self.forwards;
        // Copies of commands that are merely slow would swamp the link, so the follower asks first.
        if forwards.sent > 0 && self.now >= forwards.ask_at {
            forwards.ask_at = self.now + self.config.heartbeat_interval;
            let (origin, first) = (self.origin, forwards.first + forwards.sent as u64);
            self.outbox.send(leader, Message::Forward { origin, first, commands: Vec::new() });
        }
        // What was lost goes again one to a packet, in case it was the size that hurt. Appends have
        // the same remedy, but only after a second loss: see `Progress::max_append_bytes`.
        let resending = forwards.rewinds.began_at(forwards.first);
        let max_bytes = if resending { 1 } else { self.config.max_append_bytes };
        while forwards.sent < forwards.commands.len() {
            if forwards.sent == 0 {
                forwards.ask_at = self.now + self.config.heartbeat_interval;
            }
            let (mut commands, mut bytes) = (Vec::new(), 0);
            for command in forwards.commands.range(forwards.sent..).take(Message::MAX_ITEMS) {
                bytes += Entry::command_size(command);
                if bytes > max_bytes && !commands.is_empty() {
                    break;
                }
                commands.push(command.clone());
            }
            let first = forwards.first + forwards.sent as u64;
            forwards.sent += commands.len();
            self.outbox.send(leader, Message::Forward { origin: self.origin, first, commands });
        }
    }

    pub(super) fn on_forward(
        &mut self,
        from: Replica,
        origin: u64,
        first: u64,
        commands: Vec<Bytes>,
    ) {
        let State::Leader(leader) = &mut self.state else { return };
        let Some(peer) = leader.peer(from) else { return };
        // Its snapshot could cover the commands, and it would never learn what became of them.
        let accepting = !peer.needs_snapshot(self.log.base().index);
        let mut next = *leader.next_forward.entry((from.id, origin)).or_default();
        if leader.next_forward.len() > MAX_ORIGINS {
            return self.step_down();
        }
        let resend = accepting && commands.is_empty() && next < first && self.check_room().is_ok();
        for (number, command) in (first..).zip(commands) {
            if accepting && number == next && self.check_room().is_ok() {
                self.append(Payload::Command(command));
                next += 1;
            }
        }
        let State::Leader(leader) = &mut self.state else { return };
        leader.next_forward.insert((from.id, origin), next);
        if let Some(peer) = leader.peer(from) {
            peer.awaits_commit = self.log.last().index;
        }
        self.outbox.send(from, Message::Forwarded { origin, next, resend });
    }

    pub(super) fn on_forwarded(&mut self, origin: u64, next: u64, resend: bool) {
        if origin != self.origin {
            return;
        }
        let forwards = &mut self.forwards;
        let patience = self.config.election_timeout;
        if resend && next >= forwards.first && forwards.rewinds.begin(self.now, next, patience) {
            forwards.sent = 0;
        }
        while forwards.first < next
            && let Some(command) = forwards.commands.pop_front()
        {
            forwards.first += 1;
            forwards.bytes -= Entry::command_size(&command);
            forwards.sent = forwards.sent.saturating_sub(1);
            forwards.ask_at = self.now + self.config.heartbeat_interval;
        }
    }
}
