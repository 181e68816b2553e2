//! A node's settings.

use std::time::Duration;

use crate::StartError;

/// A node's settings, changed through [`Builder::configure`](crate::Builder::configure).
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Config {
    /// The settings of the Raft core: timeouts, PreVote, CheckQuorum, leases, forwarding and
    /// windows. Here `eager_commit` is off by default.
    pub raft: raft_proto::Config,
    /// The deadline of a proposal, a read or a leadership transfer. Default 5 s.
    pub request_timeout: Duration,
    /// The deadline of a membership change, a snapshot, a backup or a wait to be ready. Default 60 s.
    pub operation_timeout: Duration,
    /// The largest encoded command. It must be the same on every node. Default 4 MiB.
    pub max_command_bytes: usize,
    /// Bytes of this node's unanswered proposals. Beyond it, callers wait. Default 8 MiB.
    pub max_pending_bytes: usize,
    /// Take a snapshot after this many commands. Default none.
    pub snapshot_after_commands: Option<u64>,
    /// Take a snapshot once the log has grown by this many bytes, or by the size of the last
    /// snapshot if that is more. Default 16 MiB.
    pub snapshot_after_bytes: u64,
    /// The most log that a leader keeps back for live followers, beyond the one snapshot interval
    /// that every node keeps. Default 256 MiB.
    pub max_retained_bytes: u64,
    /// The size of the chunks in which a snapshot is sent, 1 MiB at most. Default 256 KiB.
    pub snapshot_chunk_bytes: usize,
    /// How many client sessions the cluster remembers. The setting of the node that opens a
    /// session is written to the log with it. Default 10,000.
    pub max_sessions: u32,
    /// Set damaged files aside, and bring back a node that lost its data. Default on.
    pub self_heal: bool,
    /// With an empty store, take no part in a founding, even if founders are listed. Set it once the
    /// cluster exists: founders that are wiped together while they are cut off from the other
    /// members would otherwise found a second cluster. Default off.
    pub never_found: bool,
    /// Let nodes join by themselves. Set it on every node, with the same founders. A node that is no
    /// member then asks the founders to make it a voter, even if it has left or was removed, and a
    /// leader takes in whoever asks. Give a node that is to stay a learner no founders, and add it with
    /// [`Node::add_learner`](crate::Node::add_learner). Default off.
    pub join: bool,
    /// Declare this [application version](crate::StateMachine::APP_VERSION), which must be no higher
    /// than the state machine's own. That holds the cluster's version back, so that an upgrade can
    /// still be undone. Default none: the state machine's own.
    pub app_version: Option<u32>,
    /// Keep a state machine's state on disk when the log beside it is empty, and catch up from there.
    /// That saves a snapshot transfer, but emptying the directory then neither mends a replica that
    /// has diverged nor frees it to join another cluster. Default off: a snapshot replaces the state.
    pub keep_state_without_log: bool,
    /// Campaign at once when the network reports that the leader's process is dead. It has no
    /// effect with leases, or without PreVote. Default on.
    pub fast_failover: bool,
    /// How much this node is preferred as the leader. The live voter with the highest priority comes
    /// to lead, a few election timeouts after it has caught up. [`Node::set_priority`](crate::Node::set_priority)
    /// changes it. Default 0.
    pub priority: u32,
    /// Be a *witness*: vote and keep the log, but have no state machine. The one that is passed to
    /// `spawn` is dropped, and proposals and reads here fail with [`Cause::Witness`](crate::Cause). To
    /// change this, empty the node's directory. Default off.
    pub witness: bool,
    /// While a witness votes, the members keep the log that any full voter lacks. Once that is this
    /// large, writes are refused. The leader's setting counts. Default 1 GiB.
    pub max_witness_bytes: u64,
    /// How often the leader has the replicas compare their digests. Default never.
    pub digest_interval: Option<Duration>,
}

impl Default for Config {
    fn default() -> Config {
        let mut raft = raft_proto::Config::default();
        raft.eager_commit = false;
        Config {
            raft,
            request_timeout: Duration::from_secs(5),
            operation_timeout: Duration::from_secs(60),
            max_command_bytes: 4 << 20,
            max_pending_bytes: 8 << 20,
            snapshot_after_commands: None,
            snapshot_after_bytes: 16 << 20,
            max_retained_bytes: 256 << 20,
            snapshot_chunk_bytes: 256 << 10,
            max_sessions: 10_000,
            self_heal: true,
            never_found: false,
            join: false,
            app_version: None,
            keep_state_without_log: false,
            fast_failover: true,
            priority: 0,
            witness: false,
            max_witness_bytes: 1 << 30,
            digest_interval: None,
        }
    }
}

const MIB: usize = 1 << 20;
/// Every node takes an append this large, so `max_append_bytes` can differ between nodes.
const MAX_APPEND_BYTES: usize = 4 * MIB;

impl Config {
    /// Checks the settings against their limits and each other, as a start does.
    pub fn validate(&self) -> Result<(), StartError> {
        self.raft.validate().map_err(|error| StartError::Settings(error.to_string()))?;
        let fail = |reason: String| Err(StartError::Settings(reason));
        let times = [
            ("request_timeout", Some(self.request_timeout)),
            ("operation_timeout", Some(self.operation_timeout)),
            ("digest_interval", self.digest_interval),
        ];
        let allowed = Duration::from_millis(1)..=Duration::from_secs(365 * 86_400);
        for (name, time) in times {
            if let Some(time) = time.filter(|time| !allowed.contains(time)) {
                return fail(format!("{name} is {time:?}; it must be between 1 ms and a year"));
            }
        }
        // Together, the first three keep one write within the largest record of the log.
        let sizes = [
            ("max_command_bytes", self.max_command_bytes, 32 * MIB),
            ("max_append_bytes", self.raft.max_append_bytes, MAX_APPEND_BYTES),
            ("max_uncommitted_bytes", self.raft.max_uncommitted_bytes, 64 * MIB),
            ("snapshot_chunk_bytes", self.snapshot_chunk_bytes, MIB),
        ];
        for (name, size, most) in sizes {
            if !(1..=most).contains(&size) {
                return fail(format!("{name} is {size}; it must be between 1 and {most}"));
            }
        }
        let counts = [
            ("snapshot_after_commands", self.snapshot_after_commands),
            ("snapshot_after_bytes", Some(self.snapshot_after_bytes)),
            ("max_witness_bytes", Some(self.max_witness_bytes)),
            ("max_sessions", Some(self.max_sessions.into())),
        ];
        if let Some((name, _)) = counts.iter().find(|(_, count)| *count == Some(0)) {
            return fail(format!("{name} must not be 0"));
        }
        if self.max_pending_bytes < self.max_command_bytes {
            return fail(format!(
                "max_pending_bytes ({}) must be at least max_command_bytes ({})",
                self.max_pending_bytes, self.max_command_bytes
            ));
        }
        Ok(())
    }

    /// A packet holds one append, one command larger than that, or one chunk of a snapshot.
    pub(crate) fn max_packet_bytes(&self) -> usize {
        self.max_command_bytes.max(MAX_APPEND_BYTES) + MIB
    }

    /// A node that has heard no leader for this long greets the others, and again as often.
    pub(crate) fn greeting_interval(&self) -> Duration {
        (self.raft.election_timeout / 4).max(self.raft.heartbeat_interval * 2)
    }

    pub(crate) fn tick_interval(&self) -> Duration {
        let for_suspicion = self.raft.suspect_after.map_or(Duration::MAX, |time| time / 8);
        (self.raft.heartbeat_interval / 4).min(for_suspicion).max(Duration::from_millis(1))
    }
}
