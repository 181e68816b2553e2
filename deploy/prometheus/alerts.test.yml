# Run with `promtool test rules alerts.test.yml`. Each series has one sample a minute.
rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - name: a healthy node under load, with one short failover and a snapshot, raises no alert
    interval: 1m
    input_series:
      - {series: 'up{job="kv"}', values: 1x9 0 1x20}
      - {series: 'up{job="another"}', values: 0x30}
      - {series: 'raft_up{job="kv", node="1"}', values: 1x30}
      - {series: 'raft_has_leader{job="kv", node="1"}', values: 1x9 0 1x20}
      - {series: 'raft_waiting{job="kv", node="1"}', values: 0x9 1 1 0x20}
      - {series: 'raft_warnings{job="kv", node="1"}', values: 0x30}
      - {series: 'raft_voters{job="kv", node="1"}', values: 1x30}
      - {series: 'raft_follower_unreachable{job="kv", node="1", peer="2"}', values: 0x9 1 0x20}
      - {series: 'raft_follower_lag_entries{job="kv", node="1", peer="2"}', values: 3x9 900 3x20}
      - {series: 'raft_diverged_total{job="kv", node="1", peer="2"}', values: 0x30}
      - {series: 'raft_snapshots_failed_total{job="kv", node="1"}', values: 2x30}
      - {series: 'raft_leader_changes_total{job="kv", node="1"}', values: 1x10 2x20}
      - {series: 'raft_slow_syncs_total{job="kv", node="1"}', values: 0+5x30}
      - {series: 'raft_sync_seconds_count{job="kv", node="1"}', values: 0+1000x30}
      - {series: 'raft_apply_queue_bytes{job="kv", node="1"}', values: 1000x9 8388608 1000x20}
      - {series: 'raft_peers_refused_total{job="kv", node="1"}', values: 4x30}
      - {series: 'raft_certificate_expiry_timestamp_seconds{job="kv", node="1", kind="node"}', values: 2678400x30}
      - {series: 'raft_kv_disk_used_ratio{job="kv", node="1"}', values: 0.5x30}
      - {series: 'raft_kv_log_lines_dropped_total{job="kv", node="1"}', values: 0x30}
    promql_expr_test:
      - {expr: 'count_over_time(ALERTS{alertstate="firing"}[1h])', eval_time: 30m, exp_samples: []}

  - name: six hosts, of which one restarts and then gets more replicas, raise no alert
    interval: 1m
    input_series:
      - {series: 'raft_up{job="kv", node="1"}', values: 1x30}
      - {series: 'raft_up{job="kv", node="2"}', values: 1x30}
      - {series: 'raft_up{job="kv", node="3"}', values: 1x30}
      - {series: 'raft_up{job="kv", node="4"}', values: 1x30}
      - {series: 'raft_up{job="kv", node="5"}', values: 1x30}
      - {series: 'raft_up{job="kv", node="6"}', values: 1x30}
      - {series: 'raft_voters{job="kv", node="1"}', values: 5x30}
      - {series: 'raft_host_groups{job="kv", node="1"}', values: 64x30}
      - {series: 'raft_host_peers_down{job="kv", node="1"}', values: 0 1 1 0x27}
      - {series: 'raft_host_groups_moving{job="kv", node="1"}', values: 0x4 8x20 0x5}
      - {series: 'raft_host_replicas_unready{job="kv", node="1"}', values: 0x3 4x21 0x5}
      - {series: 'raft_host_replicas_failed{job="kv", node="1"}', values: 0x30}
      - {series: 'raft_host_full{job="kv", node="1"}', values: 0x9 1 0x20}
      - {series: 'raft_host_stretch{job="kv", node="1"}', values: 1 4 2 1x27}
    promql_expr_test:
      - {expr: 'count_over_time(ALERTS{alertstate="firing"}[1h])', eval_time: 30m, exp_samples: []}

  - interval: 1m
    input_series:
      - {series: 'raft_has_leader{job="kv", node="1"}', values: 1 0x5}
      - {series: 'raft_up{job="kv", node="1"}', values: 1x6}
    alert_rule_test:
      - alertname: RaftNoLeader
        eval_time: 2m
        exp_alerts:
          - exp_labels: {job: kv, node: "1", severity: critical}
            exp_annotations:
              summary: "Node 1 knows no leader."
              see: Quorum lost

  - interval: 1m
    input_series:
      - {series: 'raft_waiting{job="kv", node="1"}', values: 0 1x15}
      - {series: 'raft_has_leader{job="kv", node="1"}', values: 1x16}
    alert_rule_test:
      - alertname: RaftNodeWaiting
        eval_time: 12m
        exp_alerts:
          - exp_labels: {job: kv, node: "1", severity: warning}
            exp_annotations:
              summary: "Node 1 has a leader but cannot serve. Read `waiting` in its status."
              see: When something fails

  - interval: 1m
    input_series:
      - {series: 'raft_warnings{job="kv", node="1"}', values: 0 1}
    alert_rule_test:
      - alertname: RaftNodeWarns
        eval_time: 1m
        exp_alerts:
          - exp_labels: {job: kv, node: "1", severity: critical}
            exp_annotations:
              summary: "Node 1 needs an operator. Read `warnings` in its status."
              see: When something fails

  - interval: 1m
    input_series:
      - {series: 'raft_up{job="kv", node="1"}', values: 1 0x5}
    alert_rule_test:
      - alertname: RaftNodeStopped
        eval_time: 3m
        exp_alerts:
          - exp_labels: {job: kv, node: "1", severity: critical}
            exp_annotations:
              summary: "Node 1 has stopped, and its process has not."
              see: Node down

  - interval: 1m
    input_series:
      - {series: 'up{job="kv", instance="db-1"}', values: 1 0x60}
      - {series: 'raft_up{job="kv", instance="db-1", node="1"}', values: 1 stale}
    alert_rule_test:
      - alertname: RaftScrapeFails
        eval_time: 1h
        exp_alerts:
          - exp_labels: {job: kv, instance: db-1, severity: critical}
            exp_annotations:
              summary: "db-1 does not answer."
              see: Node down

  - interval: 1m
    input_series:
      - {series: 'raft_follower_unreachable{job="kv", node="1", peer="2"}', values: 0 1x5}
    alert_rule_test:
      - alertname: RaftFollowerUnreachable
        eval_time: 3m
        exp_alerts:
          - exp_labels: {job: kv, node: "1", peer: "2", severity: warning}
            exp_annotations:
              summary: "The leader does not hear node 2."
              see: Node down

  - interval: 1m
    input_series:
      - {series: 'raft_voters{job="kv", node="1"}', values: 2 1x15}
      - {series: 'raft_voters{job="kv", node="2"}', values: 2x16}
      - {series: 'raft_up{job="kv", node="1"}', values: 1x16}
      - {series: 'raft_up{job="kv", node="2"}', values: 1x16}
    alert_rule_test:
      - alertname: RaftVoterMissing
        eval_time: 12m
        exp_alerts:
          - exp_labels: {job: kv, severity: warning}
            exp_annotations:
              summary: "A node runs and has no vote."
              see: Disk lost or corrupt

  - interval: 1m
    input_series:
      - {series: 'raft_diverged_total{job="kv", node="1", peer="2"}', values: 0 1}
    alert_rule_test:
      - alertname: RaftDiverged
        eval_time: 1m
        exp_alerts:
          - exp_labels: {job: kv, node: "1", peer: "2", severity: critical}
            exp_annotations:
              summary: "The state of node 2 differs from the others'."
              see: Divergence

  - interval: 1m
    input_series:
      - {series: 'raft_snapshots_failed_total{job="kv", node="1"}', values: 0 0 1}
    alert_rule_test:
      - alertname: RaftSnapshotsFail
        eval_time: 2m
        exp_alerts:
          - exp_labels: {job: kv, node: "1", severity: warning}
            exp_annotations:
              summary: "Node 1 cannot write a snapshot, so its log grows."
              see: Disk full

  - interval: 1m
    input_series:
      - {series: 'raft_leader_changes_total{job="kv", node="1"}', values: 1+1x10}
    alert_rule_test:
      - alertname: RaftLeaderChangesOften
        eval_time: 10m
        exp_alerts:
          - exp_labels: {job: kv, node: "1", severity: warning}
            exp_annotations:
              summary: "Node 1 has seen over five leaders in an hour."
              see: Timeouts

  - interval: 1m
    input_series:
      - {series: 'raft_slow_syncs_total{job="kv", node="1"}', values: 0+20x15}
      - {series: 'raft_sync_seconds_count{job="kv", node="1"}', values: 0+1000x15}
    alert_rule_test:
      - alertname: RaftDiskSlow
        eval_time: 12m
        exp_alerts:
          - exp_labels: {job: kv, node: "1", severity: warning}
            exp_annotations:
              summary: "Over 1% of the writes of node 1 take over 100 ms."

  - interval: 1m
    input_series:
      - {series: 'raft_follower_lag_entries{job="kv", node="1", peer="2"}', values: 0+500x15}
      - {series: 'raft_follower_unreachable{job="kv", node="1", peer="2"}', values: 0x15}
    alert_rule_test:
      - alertname: RaftFollowerFallsBehind
        eval_time: 12m
        exp_alerts:
          - exp_labels: {job: kv, node: "1", peer: "2", severity: warning}
            exp_annotations:
              summary: "Node 2 cannot keep up with the leader."

  - interval: 1m
    input_series:
      - {series: 'raft_apply_queue_bytes{job="kv", node="1"}', values: 0 8388608x15}
    alert_rule_test:
      - alertname: RaftApplyFallsBehind
        eval_time: 12m
        exp_alerts:
          - exp_labels: {job: kv, node: "1", severity: warning}
            exp_annotations:
              summary: "The state machine of node 1 cannot keep up with its log."

  - interval: 1m
    input_series:
      - {series: 'raft_peers_refused_total{job="kv", node="1"}', values: 0 0 1}
    alert_rule_test:
      - alertname: RaftPeersRefused
        eval_time: 2m
        exp_alerts:
          - exp_labels: {job: kv, node: "1", severity: warning}
            exp_annotations:
              summary: "Node 1 and a peer refuse each other. Its log says why."

  - interval: 1m
    input_series:
      - {series: 'raft_certificate_expiry_timestamp_seconds{job="kv", node="1", kind="node"}', values: 2592090x3}
    alert_rule_test:
      - alertname: RaftCertificateExpires
        eval_time: 2m
        exp_alerts:
          - exp_labels: {job: kv, node: "1", kind: node, severity: warning}
            exp_annotations:
              summary: "A certificate of node 1 has under 30 days left."
              see: Rotating certificates

  - interval: 1m
    input_series:
      - {series: 'raft_kv_disk_used_ratio{job="kv", node="1"}', values: 0.79 0.81}
    alert_rule_test:
      - alertname: RaftKvDiskFills
        eval_time: 1m
        exp_alerts:
          - exp_labels: {job: kv, node: "1", severity: warning}
            exp_annotations:
              summary: "The disk of node 1 is over 80% full."
              see: Disk full

  - interval: 1m
    input_series:
      - {series: 'raft_kv_log_lines_dropped_total{job="kv", node="1"}', values: 0 0 7}
    alert_rule_test:
      - alertname: RaftKvLogLinesDropped
        eval_time: 2m
        exp_alerts:
          - exp_labels: {job: kv, node: "1", severity: warning}
            exp_annotations:
              summary: "Node 1 drops log lines. Check what reads its standard error."

  - interval: 1m
    input_series:
      - {series: 'raft_host_peers_down{job="kv", node="1"}', values: 0 1x10}
    alert_rule_test:
      - alertname: RaftHostPeerDown
        eval_time: 7m
        exp_alerts:
          - exp_labels: {job: kv, node: "1", severity: warning}
            exp_annotations:
              summary: "Host 1 does not reach every other host. Read `hosts` in its status."
              see: Node down

  - interval: 1m
    input_series:
      - {series: 'raft_host_replicas_failed{job="kv", node="1"}', values: 0 2}
    alert_rule_test:
      - alertname: RaftHostReplicasFail
        eval_time: 1m
        exp_alerts:
          - exp_labels: {job: kv, node: "1", severity: critical}
            exp_annotations:
              summary: "Replicas on host 1 have stopped. Read `failed` in its status."
              see: Hosts

  - interval: 1m
    input_series:
      - {series: 'raft_host_replicas_unready{job="kv", node="1"}', values: 0 3x15}
      - {series: 'raft_host_groups_moving{job="kv", node="1"}', values: 0x16}
    alert_rule_test:
      - alertname: RaftHostReplicasUnready
        eval_time: 12m
        exp_alerts:
          - exp_labels: {job: kv, node: "1", severity: critical}
            exp_annotations:
              summary: "Replicas on host 1 have no leader, have no vote, or are behind."
              see: Hosts

  - interval: 1m
    input_series:
      - {series: 'raft_host_groups_moving{job="kv", node="1"}', values: 0 5x70}
    alert_rule_test:
      - alertname: RaftHostMovesTakeLong
        eval_time: 62m
        exp_alerts:
          - exp_labels: {job: kv, severity: warning}
            exp_annotations:
              summary: "Groups have been moving for an hour."
              see: Hosts

  - interval: 1m
    input_series:
      - {series: 'raft_host_full{job="kv", node="1"}', values: 0 1x5}
    alert_rule_test:
      - alertname: RaftHostFull
        eval_time: 3m
        exp_alerts:
          - exp_labels: {job: kv, node: "1", severity: critical}
            exp_annotations:
              summary: "Host 1 refuses writes for lack of disk or memory."
              see: Hosts

  - interval: 1m
    input_series:
      - {series: 'raft_host_stretch{job="kv", node="1"}', values: 1 3x20}
    alert_rule_test:
      - alertname: RaftHostOverloaded
        eval_time: 17m
        exp_alerts:
          - exp_labels: {job: kv, severity: warning}
            exp_annotations:
              summary: "A host lacks processor time, so all have stretched their timeouts."
              see: Hosts

  - interval: 1m
    input_series:
      - {series: 'raft_witness_bytes{job="kv", node="1"}', values: 0+100000000x9}
    alert_rule_test:
      - alertname: RaftWitnessLogGrows
        eval_time: 5m
      - alertname: RaftWitnessLogGrows
        eval_time: 6m
        exp_alerts:
          - exp_labels: {job: kv, node: "1", severity: warning}
            exp_annotations:
              summary: "A full voter is far behind. Node 1 will refuse writes at the witness limit."
              see: Writes refused at the witness limit

  - interval: 1m
    input_series:
      - {series: 'raft_host_witness_bytes{job="kv", node="1"}', values: 0+10000000x6}
    alert_rule_test:
      - alertname: RaftHostWitnessLogGrows
        eval_time: 3m
      - alertname: RaftHostWitnessLogGrows
        eval_time: 4m
        exp_alerts:
          - exp_labels: {job: kv, node: "1", severity: warning}
            exp_annotations:
              summary: "A full voter is far behind. A group on host 1 will refuse writes at the witness limit."
              see: Writes refused at the witness limit
