//! When a follower has heard from its leader.

use std::time::Duration;

use raft_proto::Index;

#[derive(Default)]
pub(crate) struct LeaderContact {
    heard_at: Duration,
    unbroken_since: Duration,
    commit: Index,
}

impl LeaderContact {
    /// Returns whether this ends a silence of `timeout` or more.
    pub(crate) fn on_heard(&mut self, now: Duration, commit: Index, timeout: Duration) -> bool {
        let was_away = now >= self.heard_at + timeout;
        if was_away {
            self.unbroken_since = now;
        }
        (self.heard_at, self.commit) = (now, self.commit.max(commit));
        was_away
    }

    pub(crate) fn heard_at(&self) -> Duration {
        self.heard_at
    }

    /// Since when a leader has been heard with no long silence.
    pub(crate) fn unbroken_since(&self) -> Duration {
        self.unbroken_since
    }

    /// The highest commit index that a leader has named.
    pub(crate) fn commit(&self) -> Index {
        self.commit
    }
}
