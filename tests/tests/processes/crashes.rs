//! SIGKILL under load.

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use crate::harness::{Client, Cluster, Load, SetOnDrop, wait_for, wait_until};

#[test]
fn killing_all_nodes_at_once_loses_no_acknowledged_write() {
    let mut cluster = Cluster::new(3, &[Cluster::BRISK, "--snapshot-every 40"]);
    let load = Load::start(cluster.clients());
    for _ in 0..8 {
        load.advance(fastrand::usize(10..80));
        cluster.kill(&[1, 2, 3]);
        [1, 2, 3].into_iter().for_each(|id| cluster.start(id));
    }
    load.advance(10);
    load.finish().assert_kept_by(&cluster.clients());
    cluster.assert_same_state();
    // Healing would hide a recovery that takes a crash for damage.
    assert!((1..=3).all(|id| !cluster.has_set_aside(id)));
}

fn increment_until(stop: &AtomicBool, nodes: &[Client], numbers: &Mutex<Vec<u64>>) {
    let session = nodes[0].insist("POST /sessions", "").is(200).text();
    for sequence in (1..).take_while(|_| !stop.load(Ordering::Relaxed)) {
        let increment = || {
            wait_for("an increment", || {
                let node = fastrand::choice(nodes).unwrap().in_session(&session, sequence);
                node.try_send("POST /kv/n/incr", "").ok().filter(|reply| reply.code < 500)
            })
        };
        let number = increment().is(200).text();
        // Few answers are lost by chance, so some are asked for again on purpose.
        if sequence % 4 == 0 {
            assert_eq!(increment().is(200).text(), number);
        }
        numbers.lock().unwrap().push(number.parse().unwrap());
    }
}

#[test]
fn increments_retried_while_leaders_die_return_each_number_once() {
    let mut cluster = Cluster::new(3, &[Cluster::BRISK, "--snapshot-every 50"]);
    let (nodes, numbers, stop) = (cluster.clients(), Mutex::default(), AtomicBool::new(false));
    let advance = || {
        let goal = Vec::len(&numbers.lock().unwrap()) + 40;
        wait_until("more increments", || numbers.lock().unwrap().len() >= goal);
    };
    thread::scope(|scope| {
        let _stop = SetOnDrop(&stop);
        for _ in 0..4 {
            scope.spawn(|| increment_until(&stop, &nodes, &numbers));
        }
        for _ in 0..6 {
            advance();
            let leader = cluster.leader();
            cluster.kill(&[leader]);
            cluster.start(leader);
        }
        advance();
    });
    let mut numbers = numbers.into_inner().unwrap();
    numbers.sort();
    assert_eq!(numbers, (1..=numbers.len() as u64).collect::<Vec<_>>());
    assert_eq!(cluster.node(1).get("n").unwrap(), numbers.len().to_string());
}
