use std::time::Duration;

use raft_net::{Incoming, LinkEvent, LocalNetwork, NetError};
use raft_proto::{ClusterId, NodeId};
use tokio::time::{Instant, sleep};

use crate::support::{MIB, Node, drain, packet, start_error};

const SECOND: Duration = Duration::from_secs(1);

async fn three() -> (LocalNetwork, [Node; 3]) {
    let network = LocalNetwork::new();
    let start = |id: u64| Node::start(id, network.endpoint(format!("n{id}")));
    let nodes = [start(1).await, start(2).await, start(3).await];
    (network, nodes)
}

/// The links, as two digits each, on which a packet arrives before `send` returns.
fn open_links(nodes: &mut [Node; 3]) -> Vec<u64> {
    let mut open = Vec::new();
    for pair in [[0, 1], [0, 2], [1, 0], [1, 2], [2, 0], [2, 1]] {
        let [from, to] = nodes.get_disjoint_mut(pair).unwrap();
        from.send(to, 0);
        open.extend(drain(&mut to.inbox).iter().map(|_| from.id * 10 + to.id));
    }
    open
}

#[tokio::test]
async fn links_are_cut_and_healed_by_node_id() {
    let (network, mut nodes) = three().await;
    assert_eq!(open_links(&mut nodes), [12, 13, 21, 23, 31, 32]);
    network.cut_one_way(1, 2);
    assert_eq!(open_links(&mut nodes), [13, 21, 23, 31, 32]);
    network.cut(2, 3);
    assert_eq!(open_links(&mut nodes), [13, 21, 31]);
    network.heal();
    network.isolate(1);
    assert_eq!(open_links(&mut nodes), [23, 32]);
    network.heal();
    assert_eq!(open_links(&mut nodes), [12, 13, 21, 23, 31, 32]);
}

#[tokio::test(start_paused = true)]
async fn a_delay_is_latency_and_keeps_order_through_a_heal() {
    let (network, [mut a, mut b, _c]) = three().await;
    network.delay(2, 1, SECOND);
    let start = Instant::now();
    (0..3).for_each(|number| a.send(&b, number));
    for number in 0..3 {
        assert_eq!((b.packet().await.epoch.0, start.elapsed()), (number, SECOND));
    }
    a.send(&b, 3);
    sleep(SECOND / 2).await;
    network.heal();
    a.send(&b, 4);
    for number in 3..5 {
        assert_eq!((b.packet().await.epoch.0, start.elapsed()), (number, SECOND * 3 / 2));
    }
}

#[tokio::test(start_paused = true)]
async fn a_cut_loses_the_packets_under_way() {
    let (network, [mut a, mut b, _c]) = three().await;
    network.delay(1, 2, SECOND);
    a.send(&b, 0);
    network.cut(1, 2);
    sleep(SECOND * 2).await;
    network.heal();
    a.send(&b, 1);
    assert_eq!(b.packet().await.epoch.0, 1);
}

#[tokio::test(start_paused = true)]
async fn a_full_delay_line_or_inbox_drops_and_reports() {
    let (network, [mut a, b, c]) = three().await;
    network.delay(1, 2, SECOND);
    for to in [&b, &c] {
        (0..20).for_each(|number| a.network.send(&to.address, packet(1, to.id, number, MIB)));
        let dropped = Incoming::Link(NodeId(to.id), LinkEvent::Unreachable);
        assert_eq!(drain(&mut a.inbox), vec![dropped; 4]);
    }
}

#[tokio::test]
async fn an_address_is_taken_from_start_to_stop() {
    let (network, [mut a, mut b, _c]) = three().await;
    let error = start_error(9, network.endpoint("n2")).await;
    assert!(matches!(error, NetError::AddressInUse(_)), "{error}");
    a.reach(&mut b, 0).await;

    b.network.stop().await;
    a.send(&b, 1);
    let events = [LinkEvent::Down, LinkEvent::Unreachable];
    assert_eq!(drain(&mut a.inbox), events.map(|event| Incoming::Link(NodeId(2), event)));
    let mut again = Node::start(2, network.endpoint("n2")).await;
    drop(b);
    a.reach(&mut again, 2).await;
}

#[tokio::test]
async fn a_death_is_not_seen_across_a_cut_or_from_another_cluster() {
    let (network, [a, mut b, mut c]) = three().await;
    let mut foreign = Node::start(4, network.endpoint("foreign")).await;
    a.inbox.set_cluster(ClusterId(1));
    foreign.inbox.set_cluster(ClusterId(2));
    network.cut(1, 3);
    drop(a);
    assert_eq!(drain(&mut b.inbox), [Incoming::Link(NodeId(1), LinkEvent::Down)]);
    assert_eq!([drain(&mut c.inbox), drain(&mut foreign.inbox)], [[], []]);
}
