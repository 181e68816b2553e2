//! The node's metrics. `docs/operations.md` lists them.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use metrics::{Counter, Gauge, Histogram, describe_counter, describe_gauge, describe_histogram};
use raft_proto::{NodeId, Role};

use crate::Status;

/// The help text of `raft_slow_syncs_total` and the docs state this too.
const SLOW_SYNC: Duration = Duration::from_millis(100);

/// Makes the series that have these labels. There is no way to make one without help text.
#[derive(Clone)]
struct Labels(Vec<(&'static str, String)>);

impl Labels {
    fn and(&self, label: &'static str, value: impl ToString) -> Labels {
        let mut labels = self.clone();
        labels.0.push((label, value.to_string()));
        labels
    }

    fn counter(&self, name: &'static str, help: &'static str) -> Counter {
        describe_counter!(name, help);
        metrics::counter!(name, &self.0)
    }

    fn gauge(&self, name: &'static str, help: &'static str) -> Gauge {
        describe_gauge!(name, help);
        metrics::gauge!(name, &self.0)
    }

    fn histogram(&self, name: &'static str, help: &'static str) -> Histogram {
        describe_histogram!(name, help);
        metrics::histogram!(name, &self.0)
    }
}

/// The ones that are recorded as things happen.
#[derive(Clone)]
pub(crate) struct Metrics {
    labels: Arc<Labels>,
    pub(crate) commit_seconds: Histogram,
    sync_seconds: Histogram,
    slow_syncs: Counter,
    pub(crate) apply_seconds: Histogram,
    pub(crate) elections: Counter,
    pub(crate) leader_changes: Counter,
    pub(crate) snapshots_taken: Counter,
    pub(crate) snapshots_failed: Counter,
    pub(crate) snapshots_installed: Counter,
    pub(crate) snapshot_bytes_sent: Counter,
    pub(crate) peers_refused: Counter,
    commands: Counter,
}

impl Metrics {
    pub(crate) fn new(id: NodeId) -> Metrics {
        let labels = Labels(vec![("node", id.to_string())]);
        let counter = |name, help| labels.counter(name, help);
        let histogram = |name, help| labels.histogram(name, help);
        Metrics {
            commit_seconds: histogram("raft_commit_seconds", "Time from proposal to commit."),
            sync_seconds: histogram("raft_sync_seconds", "Time for one synced write to the log."),
            slow_syncs: counter(
                "raft_slow_syncs_total",
                "Writes to the log that took over 100 ms.",
            ),
            apply_seconds: histogram("raft_apply_seconds", "Time to apply one batch."),
            elections: counter("raft_elections_total", "Elections that this node stood in."),
            leader_changes: counter("raft_leader_changes_total", "Leaders that it learned of."),
            snapshots_taken: counter("raft_snapshots_taken_total", "Snapshots written."),
            snapshots_failed: counter("raft_snapshots_failed_total", "Snapshots that failed."),
            snapshots_installed: counter(
                "raft_snapshots_installed_total",
                "Snapshots received from a leader and installed.",
            ),
            snapshot_bytes_sent: counter(
                "raft_snapshot_sent_bytes_total",
                "Snapshot bytes sent to peers.",
            ),
            peers_refused: counter(
                "raft_peers_refused_total",
                "Refusals between this node and a peer: wrong cluster, version or certificate.",
            ),
            commands: counter("raft_commands_total", "Commands applied."),
            labels: Arc::new(labels),
        }
    }

    /// An exporter shows a histogram as buckets or as quantiles, as its application chooses. A count
    /// of the slow writes lets one alert serve both.
    pub(crate) fn record_sync(&self, time: Duration) {
        self.sync_seconds.record(time);
        self.slow_syncs.increment(u64::from(time > SLOW_SYNC));
    }

    /// For all replicas of a host together. The series of elections and leaders stay the directory's,
    /// so that one host's failure does not look like thousands.
    pub(crate) fn for_groups(id: NodeId) -> Metrics {
        let metrics = Metrics::new(id);
        let help = "Elections that this host's replicas stood in.";
        let elections = metrics.labels.counter("raft_host_elections_total", help);
        Metrics { elections, leader_changes: Counter::noop(), ..metrics }
    }

    pub(crate) fn gauge(&self, name: &'static str, help: &'static str) -> Gauge {
        self.labels.gauge(name, help)
    }

    pub(crate) fn divergences(&self, peer: NodeId) -> Counter {
        let help = "Comparisons of digests in which the peer's state differed.";
        self.labels.and("peer", peer).counter("raft_diverged_total", help)
    }

    /// The lag and the liveness of a follower.
    fn follower(&self, peer: NodeId) -> [Gauge; 2] {
        // A series that starts at 0 shows its first increase.
        self.divergences(peer).increment(0);
        let labels = self.labels.and("peer", peer);
        [
            ("raft_follower_lag_entries", "On the leader, the entries that the peer lacks."),
            ("raft_follower_unreachable", "On the leader, 1 while the peer is silent or stalled."),
        ]
        .map(|(name, help)| labels.gauge(name, help))
    }
}

/// A gauge's name, its help text and its value.
type Reading = (&'static str, &'static str, fn(&Status) -> f64);

const READINGS: [Reading; 16] = [
    ("raft_up", "1 until the node has stopped.", |s| f64::from(s.stopped.is_none())),
    ("raft_has_leader", "1 while the node knows a leader.", |s| f64::from(s.leader.is_some())),
    ("raft_waiting", "1 while the node cannot serve.", |s| f64::from(s.waiting.is_some())),
    ("raft_warnings", "Warnings in the status.", |s| s.warnings.len() as f64),
    ("raft_term", "The current term.", |s| s.term.0 as f64),
    ("raft_last_index", "The last entry in the log.", |s| s.last_index.0 as f64),
    ("raft_commit_index", "The last entry known to be committed.", |s| s.commit.0 as f64),
    ("raft_applied_index", "The last entry applied.", |s| s.applied.0 as f64),
    ("raft_snapshot_index", "The last entry in the snapshot.", |s| {
        s.snapshot.unwrap_or_default().0 as f64
    }),
    ("raft_voters", "Members that vote.", |s| s.voters.len() as f64),
    ("raft_learners", "Members with no vote.", |s| s.learners.len() as f64),
    ("raft_proposal_queue_bytes", "Size of the unanswered proposals.", |s| s.pending_bytes as f64),
    ("raft_apply_queue_bytes", "Size of the unapplied entries.", |s| s.unapplied_bytes as f64),
    ("raft_log_cache_bytes", "Size of the entries in memory.", |s| s.cached_bytes as f64),
    ("raft_witness_bytes", "Size of the log that a witness keeps for a full voter.", |s| {
        s.witness_bytes as f64
    }),
    ("raft_suspect_after_seconds", "How long a leader may be silent, or 0 if not set.", |s| {
        s.suspect_after.unwrap_or_default().as_secs_f64()
    }),
];

const ROLES: [Role; 5] =
    [Role::Leader, Role::Follower, Role::Learner, Role::PreCandidate, Role::Candidate];

/// The ones that mirror the status.
pub(crate) struct Gauges {
    /// The part of `raft_commands_total` that is this run's. The series outlives a restart in one
    /// process, and all replicas of a host share it.
    commands_counted: u64,
    /// A replica on a host has none, or there would be series for each of thousands of groups.
    own: Option<Box<NodeGauges>>,
}

struct NodeGauges {
    readings: [Gauge; READINGS.len()],
    roles: [Gauge; ROLES.len()],
    inbox_bytes: Gauge,
    /// The lag and the liveness of each follower.
    peers: BTreeMap<NodeId, [Gauge; 2]>,
}

impl Gauges {
    pub(crate) fn new(metrics: &Metrics) -> Gauges {
        let labels = &metrics.labels;
        let role = |role| labels.and("role", role).gauge("raft_role", "1 for the present role.");
        let own = NodeGauges {
            readings: READINGS.map(|(name, help, _)| labels.gauge(name, help)),
            roles: ROLES.map(role),
            inbox_bytes: labels.gauge("raft_peer_queue_bytes", "Size of the unread packets."),
            peers: BTreeMap::new(),
        };
        Gauges { commands_counted: 0, own: Some(Box::new(own)) }
    }

    pub(crate) fn hosted() -> Gauges {
        Gauges { commands_counted: 0, own: None }
    }

    pub(crate) fn show(&mut self, status: &Status, metrics: &Metrics) {
        metrics.commands.increment(status.commands.saturating_sub(self.commands_counted));
        self.commands_counted = status.commands;
        self.own.iter_mut().for_each(|own| own.show(status, metrics));
    }

    pub(crate) fn show_inbox(&self, bytes: usize) {
        self.own.iter().for_each(|own| own.inbox_bytes.set(bytes as f64));
    }
}

impl NodeGauges {
    fn show(&mut self, status: &Status, metrics: &Metrics) {
        for (gauge, (.., reading)) in self.readings.iter().zip(READINGS) {
            gauge.set(reading(status));
        }
        for (gauge, role) in self.roles.iter().zip(ROLES) {
            gauge.set(f64::from(status.role == role));
        }
        // A gauge cannot be withdrawn, so those of former followers are zeroed.
        for (_, gauges) in self.peers.extract_if(.., |id, _| !status.peers.contains_key(id)) {
            gauges.iter().for_each(|gauge| gauge.set(0.0));
        }
        for (id, peer) in &status.peers {
            let [lag, unreachable] = self.peers.entry(*id).or_insert_with(|| metrics.follower(*id));
            lag.set(status.last_index.since(peer.matched) as f64);
            unreachable.set(f64::from(!peer.live));
        }
    }
}

#[cfg(test)]
mod tests {
    use metrics_exporter_prometheus::PrometheusBuilder;

    use super::*;

    /// The page that an application gets from the exporter's defaults.
    fn page_after(act: impl FnOnce()) -> String {
        let recorder = PrometheusBuilder::new().build_recorder();
        metrics::with_local_recorder(&recorder, act);
        recorder.handle().render()
    }

    #[test]
    fn commands_are_counted_on_across_a_restart() {
        let page = page_after(|| {
            for run in [&[4, 10, 10][..], &[0, 3]] {
                let metrics = Metrics::new(NodeId(1));
                let mut gauges = Gauges::new(&metrics);
                for &commands in run {
                    gauges.show(&Status { commands, ..Status::blank(NodeId(1)) }, &metrics);
                }
            }
        });
        assert!(page.contains("raft_commands_total{node=\"1\"} 13\n"), "{page}");
    }

    #[test]
    fn the_share_of_slow_writes_needs_no_buckets() {
        let page = page_after(|| {
            let metrics = Metrics::new(NodeId(1));
            for millis in [1, 100, 101] {
                metrics.record_sync(Duration::from_millis(millis));
            }
        });
        assert!(page.contains("raft_slow_syncs_total{node=\"1\"} 1\n"), "{page}");
        assert!(page.contains("raft_sync_seconds_count{node=\"1\"} 3\n"), "{page}");
    }
}
