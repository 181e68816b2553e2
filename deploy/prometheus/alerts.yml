# Alerts for any application on raft-actor. Add this file to `rule_files` in prometheus.yml, and
# scrape each cluster as a job of its own. Each `see` is a section of docs/operations.md.
groups:
  - name: raft-actor
    rules:
      - alert: RaftNoLeader
        expr: raft_has_leader == 0 and raft_up == 1
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "Node {{ $labels.node }} knows no leader."
          see: Quorum lost

      - alert: RaftNodeWaiting
        expr: raft_waiting == 1 and raft_has_leader == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Node {{ $labels.node }} has a leader but cannot serve. Read `waiting` in its status."
          see: When something fails

      - alert: RaftNodeWarns
        expr: raft_warnings > 0
        labels: {severity: critical}
        annotations:
          summary: "Node {{ $labels.node }} needs an operator. Read `warnings` in its status."
          see: When something fails

      - alert: RaftNodeStopped
        expr: raft_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Node {{ $labels.node }} has stopped, and its process has not."
          see: Node down

      - alert: RaftScrapeFails
        expr: up == 0 and on (job) last_over_time(raft_up[7d])
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer."
          see: Node down

      - alert: RaftFollowerUnreachable
        expr: raft_follower_unreachable == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "The leader does not hear node {{ $labels.peer }}."
          see: Node down

      # If you run learners that are to stay learners, subtract their number on the right.
      # Among hosts, five at most have a vote in the directory group.
      - alert: RaftVoterMissing
        expr: >
          min by (job) (raft_voters) < count by (job) (raft_up)
          unless min by (job) (raft_voters and raft_host_groups) >= 5
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "A node runs and has no vote."
          see: Disk lost or corrupt

      - alert: RaftDiverged
        expr: raft_diverged_total > 0
        labels: {severity: critical}
        annotations:
          summary: "The state of node {{ $labels.peer }} differs from the others'."
          see: Divergence

      - alert: RaftSnapshotsFail
        expr: increase(raft_snapshots_failed_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "Node {{ $labels.node }} cannot write a snapshot, so its log grows."
          see: Disk full

      # Writes are refused at `max_witness_bytes`. This is half of its default.
      - alert: RaftWitnessLogGrows
        expr: raft_witness_bytes > 512 * 1024 * 1024
        labels: {severity: warning}
        annotations:
          summary: "A full voter is far behind. Node {{ $labels.node }} will refuse writes at the witness limit."
          see: Writes refused at the witness limit

      - alert: RaftLeaderChangesOften
        expr: increase(raft_leader_changes_total[1h]) > 5
        labels: {severity: warning}
        annotations:
          summary: "Node {{ $labels.node }} has seen over five leaders in an hour."
          see: Timeouts

      - alert: RaftDiskSlow
        expr: rate(raft_slow_syncs_total[5m]) / rate(raft_sync_seconds_count[5m]) > 0.01
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Over 1% of the writes of node {{ $labels.node }} take over 100 ms."

      - alert: RaftFollowerFallsBehind
        expr: >
          raft_follower_lag_entries > 100 and deriv(raft_follower_lag_entries[5m]) > 0
          and raft_follower_unreachable == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Node {{ $labels.peer }} cannot keep up with the leader."

      # The queue stops growing at `max_unapplied_bytes`. This is half of its default.
      - alert: RaftApplyFallsBehind
        expr: raft_apply_queue_bytes > 4 * 1024 * 1024
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The state machine of node {{ $labels.node }} cannot keep up with its log."

      - alert: RaftPeersRefused
        expr: increase(raft_peers_refused_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "Node {{ $labels.node }} and a peer refuse each other. Its log says why."

      - alert: RaftCertificateExpires
        expr: raft_certificate_expiry_timestamp_seconds - time() < 30 * 86400
        labels: {severity: warning}
        annotations:
          summary: "A certificate of node {{ $labels.node }} has under 30 days left."
          see: Rotating certificates

  # Only hosts have these series. On a host, the rules above about leaders and voters are about the
  # directory group.
  - name: raft-actor-hosts
    rules:
      - alert: RaftHostPeerDown
        expr: raft_host_peers_down > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Host {{ $labels.node }} does not reach every other host. Read `hosts` in its status."
          see: Node down

      - alert: RaftHostReplicasFail
        expr: raft_host_replicas_failed > 0
        labels: {severity: critical}
        annotations:
          summary: "Replicas on host {{ $labels.node }} have stopped. Read `failed` in its status."
          see: Hosts

      # A replica that is arriving is not ready either, so this waits until nothing moves.
      - alert: RaftHostReplicasUnready
        expr: raft_host_replicas_unready > 0 and raft_host_groups_moving == 0
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "Replicas on host {{ $labels.node }} have no leader, have no vote, or are behind."
          see: Hosts

      - alert: RaftHostMovesTakeLong
        expr: min by (job) (raft_host_groups_moving) > 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "Groups have been moving for an hour."
          see: Hosts

      - alert: RaftHostFull
        expr: raft_host_full == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Host {{ $labels.node }} refuses writes for lack of disk or memory."
          see: Hosts

      # A group refuses writes at `max_witness_bytes`. This is half of its default on a host.
      - alert: RaftHostWitnessLogGrows
        expr: raft_host_witness_bytes > 32 * 1024 * 1024
        labels: {severity: warning}
        annotations:
          summary: "A full voter is far behind. A group on host {{ $labels.node }} will refuse writes at the witness limit."
          see: Writes refused at the witness limit

      - alert: RaftHostOverloaded
        expr: max by (job) (raft_host_stretch) > 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "A host lacks processor time, so all have stretched their timeouts."
          see: Hosts

  # Another application reports these two things in its own way.
  - name: raft-kv
    rules:
      - alert: RaftKvDiskFills
        expr: raft_kv_disk_used_ratio > 0.8
        labels: {severity: warning}
        annotations:
          summary: "The disk of node {{ $labels.node }} is over 80% full."
          see: Disk full

      - alert: RaftKvLogLinesDropped
        expr: increase(raft_kv_log_lines_dropped_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "Node {{ $labels.node }} drops log lines. Check what reads its standard error."
