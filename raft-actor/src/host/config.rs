//! A host's settings.

use std::time::Duration;

use raft_proto::Membership;

use crate::{Config, StartError};

const MIB: usize = 1 << 20;

/// The settings of a host as a whole, changed through
/// [`HostBuilder::configure_host`](crate::HostBuilder::configure_host). Give every host the same.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct HostConfig {
    /// How many replicas a new group gets. With fewer hosts than that, it gets the others as hosts
    /// are added. Default 3.
    pub replicas: usize,
    /// The most replicas on one host. Default 100,000.
    pub max_replicas: usize,
    /// Memory for the commands and log entries of all replicas. Beyond it, the busy groups refuse
    /// proposals. The state machines' own memory does not count. Default 512 MiB.
    pub max_memory_bytes: usize,
    /// The size of all replicas' logs. Beyond it, those with the longest take snapshots. The files
    /// take up to twice as much. Default 1 GiB.
    pub max_log_bytes: u64,
    /// How many threads may block for each of three kinds of work: snapshot files,
    /// [`BLOCKING`](crate::StateMachine::BLOCKING) state machines, and blocking reads. Default 8.
    pub max_threads: usize,
    /// How many replicas may write a snapshot at once. Default 4.
    pub max_snapshots: usize,
    /// How many replicas may send snapshots at once. Default 16.
    pub max_transfers: usize,
    /// How many groups the hosts move at once, in the whole cluster. Default 128.
    pub max_moves: usize,
    /// A group sleeps once it has been idle for this long, and for four heartbeats. With none, no group
    /// does. Default 500 ms.
    pub sleep_after: Option<Duration>,
    /// A host that has been down for this long loses its replicas to the others, where one has room.
    /// With none, they wait for it. Default 10 minutes.
    pub replace_after: Option<Duration>,
    /// Move replicas and leaders so that every host has its share. Default on.
    pub balance: bool,
}

impl Default for HostConfig {
    fn default() -> HostConfig {
        HostConfig {
            replicas: 3,
            max_replicas: 100_000,
            max_memory_bytes: 512 * MIB,
            max_log_bytes: 1 << 30,
            max_threads: 8,
            max_snapshots: 4,
            max_transfers: 16,
            max_moves: 128,
            sleep_after: Some(Duration::from_millis(500)),
            replace_after: Some(Duration::from_secs(600)),
            balance: true,
        }
    }
}

impl HostConfig {
    /// A move can double a group's members for a while.
    pub(super) const MAX_REPLICAS: usize = Membership::MAX_MEMBERS / 4;

    pub(super) fn validate(&self, groups: &Config) -> Result<(), StartError> {
        let fail = |reason: String| Err(StartError::Settings(reason));
        let counts = [
            ("replicas", self.replicas, HostConfig::MAX_REPLICAS),
            ("max_replicas", self.max_replicas, 10_000_000),
            ("max_threads", self.max_threads, 4096),
            ("max_snapshots", self.max_snapshots, 4096),
            ("max_transfers", self.max_transfers, 4096),
            ("max_moves", self.max_moves, 4096),
        ];
        for (name, count, most) in counts {
            if !(1..=most).contains(&count) {
                return fail(format!("{name} is {count}; it must be between 1 and {most}"));
            }
        }
        let times = [("sleep_after", self.sleep_after), ("replace_after", self.replace_after)];
        for (name, time) in times {
            if let Some(time) = time.filter(|time| *time > Duration::from_secs(365 * 86_400)) {
                return fail(format!("{name} is {time:?}; it must be a year at most, or none"));
            }
        }
        if self.max_memory_bytes < groups.max_command_bytes * 2 {
            return fail(format!(
                "max_memory_bytes ({}) must be at least twice max_command_bytes ({})",
                self.max_memory_bytes, groups.max_command_bytes
            ));
        }
        Ok(())
    }
}

/// What a group's settings are unless they are changed. Its windows are smaller than a lone node's,
/// since it shares a disk and its connections.
pub(super) fn group_defaults() -> Config {
    let mut config = Config::default();
    config.raft.max_append_bytes = MIB / 4;
    config.raft.max_inflight_bytes = MIB;
    config.raft.max_uncommitted_bytes = 8 * MIB;
    config.raft.max_unapplied_bytes = 2 * MIB;
    config.raft.max_cached_bytes = MIB;
    config.snapshot_after_bytes = 4 * MIB as u64;
    config.max_retained_bytes = 64 * MIB as u64;
    config.max_witness_bytes = 64 * MIB as u64;
    config
}

/// The directory takes its timing, and how hosts come and go, from the settings that were `given`.
pub(super) fn for_directory(given: &Config) -> Config {
    let mut config = group_defaults();
    let (ours, theirs) = (&mut config.raft, &given.raft);
    ours.heartbeat_interval = theirs.heartbeat_interval;
    ours.election_timeout = theirs.election_timeout;
    ours.suspect_after = theirs.suspect_after;
    ours.disk_stall_timeout = theirs.disk_stall_timeout;
    // All hosts of a new group should start it at the same moment.
    ours.eager_commit = true;
    Config {
        request_timeout: given.request_timeout,
        operation_timeout: given.operation_timeout,
        snapshot_after_bytes: given.snapshot_after_bytes.min(MIB as u64),
        self_heal: given.self_heal,
        never_found: given.never_found,
        join: given.join,
        app_version: given.app_version,
        fast_failover: given.fast_failover,
        priority: if given.witness { 0 } else { given.priority },
        ..config
    }
}

/// A replica never founds or joins by itself: its host sees to both, and to who leads.
pub(super) fn for_replicas(given: &Config) -> Config {
    Config { join: false, never_found: true, priority: 0, ..given.clone() }
}
