//! The manual's chapter on Kubernetes, followed with the repository's own manifest.

mod manifest;
mod pods;

use std::collections::BTreeSet;
use std::fs;
use std::path::PathBuf;

use serde_json::{Value, json};
use tempfile::TempDir;

use self::manifest::Manifest;
use self::pods::{MOST_PODS, Pods};
use super::{page, shell};
use crate::harness::{Load, wait_until};

pub(super) const TESTED: &[&str] = &[DEPLOYING, SCALING];
const DEPLOYING: &str = "Deploying the manifest";
const SCALING: &str = "Scaling";

/// `kubectl exec POD -- curl` runs here, with settings that lead it to that pod.
const STAND_IN: &str = r#"
kubectl() {
  if [ "$1" != exec ]; then ask_the_test "$@"; return; fi
  folder=$HOME/$2; [ -d "$folder" ] && [ "$3" = -- ] || exit; shift 3
  CURL_HOME=$folder "$@"
}
"#;

struct Operator {
    // First, so that they end before their volumes are deleted.
    pods: Pods,
    shell: PathBuf,
    /// The blocks that have been run, by their lines in the page.
    used: BTreeSet<usize>,
    dir: TempDir,
}

impl Operator {
    fn new(shell: PathBuf) -> Operator {
        let dir = tempfile::tempdir().unwrap();
        fs::write(dir.path().join("raft-kv.yaml"), manifest::TEXT).unwrap();
        let pods = Pods::new(Manifest::parse(manifest::TEXT), dir.path().into());
        Operator { pods, shell, used: BTreeSet::new(), dir }
    }

    /// Sets variables, and runs the first block of a section that holds `words`.
    #[track_caller]
    fn run(&mut self, variables: &str, section: &str, words: &str) {
        let block = page::block(section, words);
        self.used.insert(block.line);
        self.type_in(&format!("{variables}\n{}", block.text));
    }

    #[track_caller]
    fn type_in(&mut self, lines: &str) {
        let script = [STAND_IN, &page::functions(), lines].concat();
        let command = shell::command(&self.shell, self.dir.path(), &script);
        shell::run(command, lines, |request| self.pods.kubectl(request));
    }

    fn uncomment(&self, line: &str) {
        let path = self.dir.path().join("raft-kv.yaml");
        let edited = fs::read_to_string(&path).unwrap().replace(&format!("# {line}"), line);
        fs::write(path, edited).unwrap();
    }

    /// Checks that exactly the first `count` pods are members, by their names, and that they vote.
    /// It waits for nothing, since the manual's commands have done that.
    #[track_caller]
    fn assert_voters(&self, count: u64) {
        let client = self.pods.client(0);
        // After a linearizable read, the node's status is up to date.
        assert_eq!(client.get("greeting").unwrap(), "hello");
        let members = (0..count).map(|index| (index.to_string(), self.pods.address(index)));
        let status = client.status();
        assert_eq!(status["members"], Value::from_iter(members));
        assert_eq!(status["voters"], json!(Vec::from_iter(0..count)));
    }
}

#[test]
fn the_manifest_s_pods_found_a_cluster_and_roll_and_scale_under_load() {
    shell::in_every_shell("Kubernetes", |shell| {
        let mut operator = Operator::new(shell);
        operator.run("", DEPLOYING, "greeting");
        operator.assert_voters(3);
        let clients = Vec::from_iter((0..MOST_PODS).map(|index| operator.pods.client(index)));
        let load = Load::start(clients.clone());
        load.advance(10);

        let before = [0, 1, 2].map(|index| operator.pods.process(index).pid());
        operator.uncomment("- --never-found");
        operator.type_in("roll_out");
        assert!((0..3).all(|index| !before.contains(&operator.pods.process(index).pid())));

        operator.run("", SCALING, "replicas 5");
        operator.assert_voters(5);
        for id in [4, 3] {
            load.advance(10);
            operator.run(&format!("id={id}"), SCALING, "DELETE");
            operator.assert_voters(id);
        }
        fs::remove_dir_all(operator.pods.volume(3)).unwrap();
        operator.run("", SCALING, "replicas 5");
        operator.assert_voters(5);
        load.advance(10);
        let writes = load.finish();
        assert_eq!(operator.pods.restarts, 0);

        a_pod_that_leaves_is_restarted_and_joins_again(&mut operator);
        a_pod_with_no_quorum_is_alive_and_not_ready(&mut operator);
        writes.assert_kept_by(&[clients[0].clone(), clients[3].clone(), clients[4].clone()]);
        let blocks = TESTED.iter().flat_map(|section| page::blocks(section));
        assert_eq!(operator.used, blocks.map(|block| block.line).collect());
    });
}

fn a_pod_that_leaves_is_restarted_and_joins_again(operator: &mut Operator) {
    operator.type_in("retry pod 0 /leave -X POST");
    operator.pods.process(0).wait();
    operator.type_in("roll_out");
    assert_eq!(operator.pods.restarts, 1);
    operator.assert_voters(5);
}

fn a_pod_with_no_quorum_is_alive_and_not_ready(operator: &mut Operator) {
    let pods = &mut operator.pods;
    (0..3).for_each(|index| pods.kill(index));
    wait_until("the pod not to be ready", || !pods.passes(4, "readinessProbe"));
    for probe in ["startupProbe", "livenessProbe"] {
        wait_until(probe, || pods.passes(4, probe));
    }
    operator.type_in("roll_out");
    operator.assert_voters(5);
}
