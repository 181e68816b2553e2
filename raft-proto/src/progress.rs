//! What a leader knows of one follower.
//!
//! `matched` and `next` are the thesis's `matchIndex` and `nextIndex` (§3.5). `Flow` says how the
//! follower is being sent the log. While appends are streamed, a `Window` bounds how many are
//! unacknowledged (the thesis describes such pipelining in §10.2.2).
//!
//! The rest records whether the follower is of use. It is *stalled* if it says that its disk does
//! not finish a write. It is *starved* if it answers, but the entries sent to it keep being lost.
//! It is *live* if it has answered lately and is neither.
//!
//! # Why it is safe
//!
//! Three fields decide something: `matched` a commit, and `round` and `lease_until` a read. Each
//! only rises, and only on the follower's own answer, so late and repeated messages do no harm. A
//! new leader, or a new incarnation of the follower, starts all three from zero. The other fields
//! affect only what is sent, and when the leader makes way.

use std::collections::VecDeque;
use std::time::Duration;

use crate::{Config, Index, Replica};

/// Fewer losses in a row than this can be chance.
const MAX_LOSSES: u32 = 4;

#[derive(Debug)]
pub(crate) struct Progress {
    pub(crate) replica: Replica,
    /// The follower durably holds the leader's log through here.
    pub(crate) matched: Index,
    /// The next entry to send. Always beyond `matched`.
    pub(crate) next: Index,
    pub(crate) flow: Flow,
    /// When a heartbeat reply may next prompt a probe, if nothing is acknowledged until then.
    pub(crate) retry_at: Duration,
    /// Entries for this follower are being read from the store.
    pub(crate) fetching: bool,
    /// The commit index that the follower was last sent.
    pub(crate) sent_commit: Index,
    /// A caller on the follower waits for this index to commit.
    pub(crate) awaits_commit: Index,
    /// When the follower last answered; at first, when its period of grace began.
    pub(crate) heard_at: Duration,
    /// It has answered since it was first tracked, or last reported unreachable.
    pub(crate) answering: bool,
    /// Its latest heartbeat reply said that its disk is stalled.
    pub(crate) stalled: bool,
    /// How often what it was sent has been lost since it last stored more, and when first.
    losses: Option<(u32, Duration)>,
    /// The latest heartbeat round that it answered.
    pub(crate) round: u64,
    /// It elects no one else before this time on the leader's clock.
    pub(crate) lease_until: Duration,
}

/// The window lives inside the state that uses it, so a change of state cannot leak it.
#[derive(Debug)]
pub(crate) enum Flow {
    /// Where the logs agree is unknown: one empty append at a time.
    Probe { sent: bool },
    /// Appends are pipelined.
    Replicate(Window),
    /// A snapshot is on its way.
    Snapshot,
}

/// The last index and the size of each append not yet acknowledged, or batch not yet applied.
#[derive(Debug, Default)]
pub(crate) struct Window {
    appends: VecDeque<(Index, usize)>,
    bytes: usize,
}

impl Window {
    pub(crate) fn add(&mut self, last: Index, bytes: usize) {
        self.appends.push_back((last, bytes));
        self.bytes += bytes;
    }

    pub(crate) fn free_through(&mut self, index: Index) {
        while let Some((_, bytes)) = self.appends.pop_front_if(|(last, _)| *last <= index) {
            self.bytes -= bytes;
        }
    }

    pub(crate) fn forget_after(&mut self, index: Index) {
        while let Some((_, bytes)) = self.appends.pop_back_if(|(last, _)| *last > index) {
            self.bytes -= bytes;
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.appends.len()
    }

    pub(crate) fn bytes(&self) -> usize {
        self.bytes
    }
}

impl Progress {
    /// Assumes that the follower holds everything before `next`. If not, it will say so.
    pub(crate) fn new(replica: Replica, next: Index, now: Duration) -> Progress {
        Progress {
            replica,
            matched: Index(0),
            next,
            flow: Flow::Replicate(Window::default()),
            retry_at: now,
            fetching: false,
            sent_commit: Index(0),
            awaits_commit: Index(0),
            heard_at: now,
            answering: false,
            stalled: false,
            losses: None,
            round: 0,
            lease_until: Duration::ZERO,
        }
    }

    pub(crate) fn is_live(&self, now: Duration, config: &Config) -> bool {
        self.answering && self.may_be_live(now, config)
    }

    /// Unlike `is_live`, this also holds during its period of grace.
    pub(crate) fn may_be_live(&self, now: Duration, config: &Config) -> bool {
        self.is_storing(now, config) && now < self.heard_at + config.election_timeout
    }

    pub(crate) fn is_storing(&self, now: Duration, config: &Config) -> bool {
        !self.stalled && !self.is_starved(now, config)
    }

    /// Entries keep being lost on their way to it, as on a link that passes only small packets.
    pub(crate) fn is_starved(&self, now: Duration, config: &Config) -> bool {
        self.losses.is_some_and(|(count, since)| {
            count >= MAX_LOSSES && now >= since + config.election_timeout
        })
    }

    /// Notes that appends under way, if there are any, have not arrived.
    pub(crate) fn lose_appends(&mut self, now: Duration) {
        if matches!(&self.flow, Flow::Replicate(window) if window.len() > 0) {
            let (count, _) = self.losses.get_or_insert((0, now));
            *count = count.saturating_add(1);
        }
    }

    /// The driver has tried for some time before it gives a snapshot up.
    pub(crate) fn lose_snapshot(&mut self, now: Duration) {
        self.losses.get_or_insert((0, now)).0 = MAX_LOSSES;
    }

    /// What it was sent has been lost, and lost again when it was resent.
    pub(crate) fn keeps_losing(&self) -> bool {
        matches!(self.losses, Some((2.., _)))
    }

    /// After repeated losses, entries go one to a packet, in case it is the size that hurts.
    pub(crate) fn max_append_bytes(&self, config: &Config) -> usize {
        if self.keeps_losing() { 1 } else { config.max_append_bytes }
    }

    /// Whether it is known, or suspected, to lack entries that only a snapshot still covers.
    pub(crate) fn needs_snapshot(&self, base: Index) -> bool {
        match self.flow {
            // A new leader knows of no acknowledgement yet.
            Flow::Replicate(_) => self.matched > Index(0) && self.matched < base,
            Flow::Probe { .. } => self.matched < base,
            Flow::Snapshot => true,
        }
    }

    pub(crate) fn has_room(&self, config: &Config) -> bool {
        matches!(&self.flow, Flow::Replicate(window)
            if window.len() < config.max_inflight_messages
                && window.bytes() < config.max_inflight_bytes)
    }

    /// How much of `commit` a follower that is being streamed to could be told, if that is news.
    pub(crate) fn unsent_commit(&self, commit: Index) -> Option<Index> {
        let commit = commit.min(self.next - 1);
        (matches!(self.flow, Flow::Replicate(_)) && commit > self.sent_commit).then_some(commit)
    }

    /// Starts to probe at `prev`, at once or after the next heartbeat reply.
    pub(crate) fn probe(&mut self, prev: Index, at_once: bool) {
        self.next = prev.max(self.matched) + 1;
        self.flow = Flow::Probe { sent: !at_once };
    }

    /// Records an acknowledgement. `base` is the entry before the leader's first.
    pub(crate) fn acknowledge(&mut self, through: Index, base: Index) {
        if through > self.matched {
            (self.matched, self.losses) = (through, None);
        }
        let joins_log = match &mut self.flow {
            Flow::Replicate(window) => {
                window.free_through(through);
                false
            }
            Flow::Probe { .. } => through + 1 >= self.next,
            Flow::Snapshot => through >= base,
        };
        if joins_log {
            self.flow = Flow::Replicate(Window::default());
            self.next = self.matched + 1;
        }
        self.next = self.next.max(self.matched + 1);
    }

    /// Whether a rejection of `prev` answers something still outstanding.
    pub(crate) fn expects_rejection(&self, prev: Index) -> bool {
        prev > self.matched
            && match self.flow {
                Flow::Replicate(_) => prev < self.next,
                Flow::Probe { .. } => prev == self.next - 1,
                Flow::Snapshot => false,
            }
    }
}
