//! The node's metrics. `docs/operations.md` lists them.

use std::collections::BTreeMap;

use metrics::{Counter, Gauge, Histogram, counter, gauge, histogram};
use raft_proto::{NodeId, Role};

use crate::Status;

/// The ones that are recorded as things happen.
pub(crate) struct Metrics {
    node: String,
    pub(crate) commit_seconds: Histogram,
    pub(crate) sync_seconds: Histogram,
    pub(crate) apply_seconds: Histogram,
    pub(crate) elections: Counter,
    pub(crate) leader_changes: Counter,
    pub(crate) snapshots_taken: Counter,
    pub(crate) snapshots_failed: Counter,
    pub(crate) snapshots_installed: Counter,
    pub(crate) snapshot_bytes_sent: Counter,
    pub(crate) peers_refused: Counter,
}

impl Metrics {
    pub(crate) fn new(id: NodeId) -> Metrics {
        let node = id.to_string();
        let labels = [("node", node.clone())];
        Metrics {
            node,
            commit_seconds: histogram!("raft_commit_seconds", &labels),
            sync_seconds: histogram!("raft_sync_seconds", &labels),
            apply_seconds: histogram!("raft_apply_seconds", &labels),
            elections: counter!("raft_elections_total", &labels),
            leader_changes: counter!("raft_leader_changes_total", &labels),
            snapshots_taken: counter!("raft_snapshots_taken_total", &labels),
            snapshots_failed: counter!("raft_snapshots_failed_total", &labels),
            snapshots_installed: counter!("raft_snapshots_installed_total", &labels),
            snapshot_bytes_sent: counter!("raft_snapshot_sent_bytes_total", &labels),
            peers_refused: counter!("raft_peers_refused_total", &labels),
        }
    }

    pub(crate) fn diverged(&self, peer: NodeId) {
        counter!("raft_diverged_total", &self.with("peer", peer)).increment(1);
    }

    fn with(&self, label: &'static str, value: impl ToString) -> [(&'static str, String); 2] {
        [("node", self.node.clone()), (label, value.to_string())]
    }
}

type Reading = fn(&Status) -> f64;

const READINGS: [(&str, Reading); 12] = [
    ("raft_up", |s| f64::from(s.stopped.is_none())),
    ("raft_has_leader", |s| f64::from(s.leader.is_some())),
    ("raft_term", |s| s.term.0 as f64),
    ("raft_last_index", |s| s.last_index.0 as f64),
    ("raft_commit_index", |s| s.commit.0 as f64),
    ("raft_applied_index", |s| s.applied.0 as f64),
    ("raft_snapshot_index", |s| s.snapshot.unwrap_or_default().0 as f64),
    ("raft_voters", |s| s.voters.len() as f64),
    ("raft_learners", |s| s.learners.len() as f64),
    ("raft_proposal_queue_bytes", |s| s.pending_bytes as f64),
    ("raft_apply_queue_bytes", |s| s.unapplied_bytes as f64),
    ("raft_log_cache_bytes", |s| s.cached_bytes as f64),
];

const ROLES: [Role; 5] =
    [Role::Leader, Role::Follower, Role::Learner, Role::PreCandidate, Role::Candidate];

/// The ones that mirror the status.
pub(crate) struct Gauges {
    readings: [Gauge; READINGS.len()],
    roles: [Gauge; ROLES.len()],
    commands: Counter,
    pub(crate) inbox_bytes: Gauge,
    /// The lag and the liveness of each follower.
    peers: BTreeMap<NodeId, [Gauge; 2]>,
}

impl Gauges {
    pub(crate) fn new(metrics: &Metrics) -> Gauges {
        let labels = [("node", metrics.node.clone())];
        Gauges {
            readings: READINGS.map(|(name, _)| gauge!(name, &labels)),
            roles: ROLES.map(|role| gauge!("raft_role", &metrics.with("role", role))),
            commands: counter!("raft_commands_total", &labels),
            inbox_bytes: gauge!("raft_peer_queue_bytes", &labels),
            peers: BTreeMap::new(),
        }
    }

    pub(crate) fn show(&mut self, status: &Status, metrics: &Metrics) {
        for (gauge, (_, reading)) in self.readings.iter().zip(READINGS) {
            gauge.set(reading(status));
        }
        for (gauge, role) in self.roles.iter().zip(ROLES) {
            gauge.set(f64::from(status.role == role));
        }
        self.commands.absolute(status.commands);
        // A gauge cannot be withdrawn, so those of former followers are zeroed.
        for (_, gauges) in self.peers.extract_if(.., |id, _| !status.peers.contains_key(id)) {
            gauges.iter().for_each(|gauge| gauge.set(0.0));
        }
        for (id, peer) in &status.peers {
            let names = ["raft_follower_lag_entries", "raft_follower_unreachable"];
            let register = || names.map(|name| gauge!(name, &metrics.with("peer", id)));
            let [lag, unreachable] = self.peers.entry(*id).or_insert_with(register);
            lag.set(status.last_index.since(peer.matched) as f64);
            unreachable.set(f64::from(!peer.live));
        }
    }
}
