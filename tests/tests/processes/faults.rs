//! Kills, pauses and partitions, with every answer checked for linearizability.

use std::thread;
use std::time::Duration;

use rustix::process::Signal;

use crate::harness::{Cluster, History, Proxy};

/// Longer than the request timeout, so that each fault leaves calls refused or unknown.
const LEAST_FAULT_TIME: Duration = Duration::from_millis(900);

fn run_faults(flags: &str) {
    let mut cluster = Cluster::plan(3, &[Cluster::BRISK, "--request-timeout-ms 600", flags]);
    let proxy = Proxy::in_front_of(&mut cluster);
    cluster.found();
    let history = &History::new();
    thread::scope(|scope| {
        let _stop = history.stop_on_drop();
        for (client, mut node) in (1..).zip([cluster.clients(), cluster.clients()].concat()) {
            node.timeout = Duration::from_secs(3);
            scope.spawn(move || history.act(client, &node, client <= 3));
        }
        for fault in 0..8 {
            history.advance();
            let leader = cluster.leader();
            let [next, last] = [leader % 3 + 1, (leader + 1) % 3 + 1];
            let (from_leader, to_leader) =
                ([(leader, next), (leader, last)], [(next, leader), (last, leader)]);
            let victim = if fault % 2 == 0 { leader } else { next };
            match fault {
                0 => proxy.cut([from_leader, to_leader].concat()),
                1 => proxy.cut(from_leader),
                2 => proxy.cut(to_leader),
                3 => proxy.cut([(leader, next), (next, leader)]),
                4 | 5 => cluster.process(victim).signal(Signal::STOP),
                _ => cluster.kill(&[victim]),
            }
            thread::sleep(LEAST_FAULT_TIME);
            history.advance();
            match fault {
                0..4 => proxy.cut([]),
                4 | 5 => cluster.process(victim).signal(Signal::CONT),
                _ => cluster.start(victim),
            }
        }
        history.advance();
    });
    assert!(proxy.held() > 0 && cluster.node(1).status()["term"].as_u64() >= Some(5));
    cluster.assert_same_state();

    history.assert_linearizable();
}

#[test]
fn histories_stay_linearizable_under_faults() {
    run_faults("--snapshot-every 30");
}

#[test]
fn histories_with_leases_stay_linearizable_under_faults() {
    run_faults("--lease-reads");
}
