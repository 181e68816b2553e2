//! The core's settings.
//!
//! Times affect only how soon the cluster makes progress, not whether it is safe (thesis §3.9).
//! Lease reads are the exception: they trust the clocks to within `clock_drift` (§6.4.1).

use std::time::Duration;

/// Settings for a [`RawNode`](crate::RawNode). Start from `Config::default()`.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Config {
    /// How often a leader asserts itself. Default 100 ms.
    pub heartbeat_interval: Duration,
    /// A follower that hears no leader for between one and two of these campaigns. Default 1 s.
    pub election_timeout: Duration,
    /// Replace a leader that a quorum has not heard for this long, ahead of the election timeout. A
    /// leader then sends at least four heartbeats in this time, so give it to every node. It needs
    /// `pre_vote`, and cannot be had with `lease_reads`. Default none.
    pub suspect_after: Option<Duration>,
    /// A leader whose write takes longer hands over, and such a follower no longer counts as live.
    /// Default 3 s.
    pub disk_stall_timeout: Duration,
    /// Ask whether an election could be won before starting it. Default on.
    pub pre_vote: bool,
    /// A leader that hears from no quorum steps down, and its followers refuse other candidates
    /// while they hear from it. When off, such a leader keeps its role, but stops its heartbeats so
    /// that the others can elect. Default on.
    pub check_quorum: bool,
    /// Followers pass proposals to the leader. Default on.
    pub forward_proposals: bool,
    /// Promise the leader to elect no other for a time, and trust such promises for reads.
    /// Default off.
    pub lease_reads: bool,
    /// The share of a lease given up to allow for clocks that run at different rates. Default 0.1.
    pub clock_drift: f64,
    /// Tell every follower of each commit at once. When off, only a follower that waits for it is
    /// told at once, and the others with the next append or tick. Default on.
    pub eager_commit: bool,
    /// The size at which an append takes no more entries. Default 1 MiB.
    pub max_append_bytes: usize,
    /// Unacknowledged appends to one follower. Default 256.
    pub max_inflight_messages: usize,
    /// Unacknowledged bytes to one follower, or forwarded to the leader. Default 8 MiB.
    pub max_inflight_bytes: usize,
    /// Bytes of entries not yet both committed and durable. Default 64 MiB.
    pub max_uncommitted_bytes: usize,
    /// Bytes of entries handed out and not yet reported applied. Default 8 MiB.
    pub max_unapplied_bytes: usize,
    /// Bytes of older entries kept in memory for slow followers. Default 8 MiB.
    pub max_cached_bytes: usize,
}

impl Default for Config {
    fn default() -> Config {
        Config {
            heartbeat_interval: Duration::from_millis(100),
            election_timeout: Duration::from_secs(1),
            suspect_after: None,
            disk_stall_timeout: Duration::from_secs(3),
            pre_vote: true,
            check_quorum: true,
            forward_proposals: true,
            lease_reads: false,
            clock_drift: 0.1,
            eager_commit: true,
            max_append_bytes: 1 << 20,
            max_inflight_messages: 256,
            max_inflight_bytes: 8 << 20,
            max_uncommitted_bytes: 64 << 20,
            max_unapplied_bytes: 8 << 20,
            max_cached_bytes: 8 << 20,
        }
    }
}

/// A setting is out of range or contradicts another.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct ConfigError(String);

impl Config {
    /// For how long after a heartbeat a follower promises to elect no one else.
    pub(crate) fn lease_promise(&self) -> Duration {
        if self.lease_reads { self.election_timeout } else { Duration::ZERO }
    }

    /// How often a leader really sends heartbeats.
    pub(crate) fn heartbeat_pace(&self) -> Duration {
        self.heartbeat_interval.min(self.suspect_after.map_or(Duration::MAX, |time| time / 4))
    }

    fn check_suspect_after(&self, time: Duration) -> Result<(), ConfigError> {
        let timeout = self.election_timeout;
        Err(ConfigError(if time < Duration::from_millis(10) || time >= timeout {
            format!(
                "suspect_after is {time:?}; it must be at least 10 ms, and less than \
                 election_timeout ({timeout:?})"
            )
        } else if self.lease_reads {
            "suspect_after cannot work with lease_reads: a lease keeps its leader in office for a \
             whole election_timeout"
                .into()
        } else if !self.pre_vote {
            "suspect_after needs pre_vote, or one follower's suspicion would depose the leader"
                .into()
        } else {
            return Ok(());
        }))
    }

    /// Checks the settings against each other.
    pub fn validate(&self) -> Result<(), ConfigError> {
        let fail = |reason: String| Err(ConfigError(reason));
        let times = [
            ("heartbeat_interval", self.heartbeat_interval),
            ("election_timeout", self.election_timeout),
            ("disk_stall_timeout", self.disk_stall_timeout),
        ];
        for (name, time) in times {
            if !(Duration::from_millis(1)..=Duration::from_secs(86_400)).contains(&time) {
                return fail(format!("{name} is {time:?}; it must be between 1 ms and one day"));
            }
        }
        if self.election_timeout < self.heartbeat_interval * 3 {
            return fail(format!(
                "election_timeout ({:?}) must be at least three times heartbeat_interval ({:?})",
                self.election_timeout, self.heartbeat_interval
            ));
        }
        if self.lease_reads && !self.check_quorum {
            return fail("lease_reads needs check_quorum".into());
        }
        self.suspect_after.map_or(Ok(()), |time| self.check_suspect_after(time))?;
        if !(0.0..1.0).contains(&self.clock_drift) {
            return fail(format!("clock_drift is {}; it must be from 0 up to 1", self.clock_drift));
        }
        let limits = [
            ("max_append_bytes", self.max_append_bytes),
            ("max_inflight_messages", self.max_inflight_messages),
            ("max_inflight_bytes", self.max_inflight_bytes),
            ("max_uncommitted_bytes", self.max_uncommitted_bytes),
            ("max_unapplied_bytes", self.max_unapplied_bytes),
        ];
        match limits.iter().find(|(_, limit)| *limit == 0) {
            Some((name, _)) => fail(format!("{name} must not be 0")),
            None => Ok(()),
        }
    }
}
