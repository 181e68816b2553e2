//! The metrics of a host as a whole. None has a group among its labels.

use metrics::Gauge;
use raft_storage::LogUsage;

use super::ReplicaCounts;
use super::directory::Directory;
use super::placement::Hosts;
use crate::hosted::Commons;
use crate::metrics::Metrics;

pub(super) struct Gauges {
    replicas: [Gauge; 6],
    cluster: [Gauge; 3],
    budgets: [Gauge; 4],
}

impl Gauges {
    pub(super) fn new(metrics: &Metrics) -> Gauges {
        let gauge = |(name, help)| metrics.gauge(name, help);
        let replicas = [
            ("raft_host_replicas", "Replicas on this host."),
            ("raft_host_replicas_led", "Replicas that lead."),
            ("raft_host_replicas_asleep", "Replicas that sleep."),
            (
                "raft_host_replicas_unready",
                "Replicas with no vote or no leader, or that are behind.",
            ),
            ("raft_host_replicas_failed", "Replicas that have stopped, or cannot start."),
            ("raft_host_witness_bytes", "The most log that a witness keeps for a group led here."),
        ];
        let cluster = [
            ("raft_host_groups", "Groups in the cluster."),
            ("raft_host_groups_moving", "Groups on their way to other hosts."),
            ("raft_host_peers_down", "Other hosts that are down."),
        ];
        let budgets = [
            ("raft_host_memory_bytes", "Memory that counts towards the host's budget."),
            ("raft_host_log_bytes", "Size of the records in the host's log."),
            ("raft_host_full", "1 while the disk is full, or the memory budget is used up."),
            ("raft_host_stretch", "The factor for timeouts; above 1, a host lacks processor time."),
        ];
        Gauges {
            replicas: replicas.map(gauge),
            cluster: cluster.map(gauge),
            budgets: budgets.map(gauge),
        }
    }

    pub(super) fn show_replicas(&self, counts: &ReplicaCounts, witness_bytes: u64) {
        let ReplicaCounts { hosted, led, asleep, unready, failed } = *counts;
        show(&self.replicas, [hosted, led, asleep, unready, failed, witness_bytes as usize]);
    }

    pub(super) fn show_cluster(&self, directory: &Directory, hosts: &Hosts) {
        let down = hosts.values().filter(|presence| !presence.is_up()).count();
        show(&self.cluster, [directory.groups().len(), directory.moving(), down]);
    }

    pub(super) fn show_budgets(&self, commons: &Commons, log: &LogUsage) {
        let (budgets, stretch) = (&commons.budgets, commons.roster.stretch().get() as usize);
        let is_full = log.is_full || budgets.is_short_of_memory();
        show(
            &self.budgets,
            [budgets.memory_bytes(), log.file_bytes as usize, is_full.into(), stretch],
        );
    }
}

fn show<const N: usize>(gauges: &[Gauge; N], values: [usize; N]) {
    gauges.iter().zip(values).for_each(|(gauge, value)| gauge.set(value as f64));
}
