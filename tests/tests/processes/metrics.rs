//! `/metrics`, and the alert rules that rest on it.

use std::collections::BTreeSet;
use std::io::{Seek, Write};
use std::process::Command;

use crate::harness::{Authority, Cluster, wait_until};
use crate::tls;

const RULES: &str = include_str!("../../../deploy/prometheus/alerts.yml");
const RULE_TESTS: &str = include_str!("../../../deploy/prometheus/alerts.test.yml");
const MANUAL: &str = include_str!("../../../docs/operations.md");
const HOST: &str = "--election-timeout-ms 400 --shards 4";

/// The page of a leader with followers and certificates, which has every series of its kind.
fn fullest_page(flags: &str) -> String {
    let mut cluster = tls::plan_with(&Authority::new("ours"), flags);
    (1..=3).for_each(|id| cluster.start(id));
    cluster.node(1).put("k", "v");
    let node = cluster.node(cluster.leader());
    wait_until("a follower", || node.send("GET /metrics", "").text().contains("raft_follower_lag"));
    wait_until("a look at the disk", || node.metric("raft_kv_disk_used_ratio") > 0.0);
    node.send("GET /metrics", "").is(200).text()
}

/// The names of our series in `text`.
fn series(text: &str) -> BTreeSet<&str> {
    let lines = text.lines().filter(|line| !line.trim_start().starts_with('#'));
    let words = lines.flat_map(|line| line.split(|c: char| !c.is_alphanumeric() && c != '_'));
    words.filter(|word| word.starts_with("raft_")).collect()
}

fn values_of<'a>(key: &str, text: &'a str) -> BTreeSet<&'a str> {
    text.lines().filter_map(|line| Some(line.split_once(key)?.1.trim())).collect()
}

#[test]
fn every_metric_has_help_and_every_series_in_a_rule_exists() {
    let used = series(RULES);
    assert!(used.contains("raft_has_leader") && used.contains("raft_host_full"));
    for flags in [Cluster::BRISK, HOST] {
        let page = fullest_page(flags);
        let names = |key| -> BTreeSet<_> {
            values_of(key, &page).iter().map(|line| line.split_once(' ').unwrap().0).collect()
        };
        assert_eq!(names("# HELP "), names("# TYPE "));

        let offered = series(&page);
        let mut missing = used.difference(&offered);
        assert_eq!(missing.find(|name| flags == HOST || !name.starts_with("raft_host_")), None);
        assert_eq!(names("# TYPE ").into_iter().find(|name| !MANUAL.contains(name)), None);
        // No label may grow with the number of groups.
        let labels = page.split(['{', ',']).filter_map(|it| Some(it.split_once("=\"")?.0));
        assert_eq!(BTreeSet::from_iter(labels), ["kind", "le", "node", "peer", "role"].into());
    }
    // An application has buckets only if it asks its exporter for them.
    assert!(used.iter().all(|name| !name.ends_with("_bucket")), "{used:?}");
}

#[test]
fn every_alert_has_a_case_in_which_it_fires() {
    let alerts = values_of("- alert:", RULES);
    assert!(alerts.contains("RaftNoLeader"));
    assert_eq!(alerts, values_of("alertname:", RULE_TESTS));
}

#[test]
#[ignore = "needs promtool, which .ci/run installs"]
fn promtool_accepts_the_metrics() {
    for flags in [Cluster::BRISK, HOST] {
        let mut file = tempfile::tempfile().unwrap();
        file.write_all(fullest_page(flags).as_bytes()).unwrap();
        file.rewind().unwrap();
        let output =
            Command::new("promtool").args(["check", "metrics"]).stdin(file).output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    }
}
