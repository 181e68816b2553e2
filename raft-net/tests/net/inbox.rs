use std::pin::pin;
use std::task::{Context, Poll, Waker};

use raft_net::{Inbox, Incoming, LinkEvent};
use raft_proto::NodeId;

use crate::support::{MIB, drain, packet, soon};

fn fill(inbox: &Inbox) -> usize {
    (0..100).take_while(|number| inbox.try_deliver(packet(1, 2, *number, MIB))).count()
}

#[tokio::test]
async fn a_full_inbox_drops_or_holds_back_until_it_is_read() {
    let (inbox, mut receiver) = Inbox::channel(NodeId(2), MIB);
    assert_eq!(fill(&inbox), 16);
    assert_eq!(receiver.queued_bytes(), 16 * packet(1, 2, 0, MIB).size());

    let mut waiting = pin!(inbox.deliver(packet(1, 2, 99, 1)));
    assert!(waiting.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending());
    assert_eq!(receiver.recv().await, Incoming::Packet(packet(1, 2, 0, MIB)));
    assert!(soon(waiting).await);
    let rest = drain(&mut receiver);
    assert_eq!((rest.len(), receiver.queued_bytes()), (16, 0));
    assert_eq!(rest[15], Incoming::Packet(packet(1, 2, 99, 1)));
}

#[tokio::test]
async fn closing_turns_away_waiting_and_later_senders() {
    let (inbox, receiver) = Inbox::channel(NodeId(2), MIB);
    fill(&inbox);
    let mut waiting = pin!(inbox.deliver(packet(1, 2, 0, 1)));
    assert!(waiting.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending());
    drop(receiver);
    assert!(!soon(waiting).await);
    assert!(!inbox.try_deliver(packet(1, 2, 0, 1)));
}

#[tokio::test]
async fn a_hosts_inbox_sorts_packets_and_holds_up_no_connection() {
    let (group, mut at_group) = Inbox::channel(NodeId(2), MIB);
    let (inbox, mut receiver) = Inbox::for_host(NodeId(2), MIB, move |packet| {
        if packet.from.id == NodeId(1) {
            return Some(packet);
        }
        group.try_deliver(packet);
        None
    });
    assert_eq!(fill(&inbox), 100);
    assert!(soon(inbox.deliver(packet(1, 2, 0, 1))).await);
    assert!(soon(inbox.deliver(packet(3, 2, 0, 1))).await);
    assert_eq!(inbox.queued_bytes(), 16 * packet(1, 2, 0, MIB).size());
    assert_eq!(drain(&mut receiver).len(), 16);

    drop(receiver);
    assert!(!inbox.try_deliver(packet(3, 2, 1, 1)));
    assert_eq!(drain(&mut at_group), [Incoming::Packet(packet(3, 2, 0, 1))]);
}

#[test]
fn events_are_bounded_and_a_flood_does_not_hide_a_death() {
    let (inbox, mut receiver) = Inbox::channel(NodeId(2), MIB);
    fill(&inbox);
    (0..100_000).for_each(|_| inbox.report(NodeId(1), LinkEvent::Unreachable));
    inbox.report(NodeId(3), LinkEvent::Down);
    let items = drain(&mut receiver);
    assert!(items.len() < 2000);
    assert_eq!(items.last(), Some(&Incoming::Link(NodeId(3), LinkEvent::Down)));
}

#[test]
fn draining_swaps_two_buffers_and_keeps_what_the_caller_had() {
    let (inbox, mut receiver) = Inbox::channel(NodeId(2), MIB);
    let (mut cx, mut items) = (Context::from_waker(Waker::noop()), Vec::with_capacity(100));
    let first = items.as_ptr();
    assert_eq!(receiver.poll_drain(&mut cx, &mut items), Poll::Pending);
    for number in 0..3 {
        if number < 2 {
            items.clear();
        }
        inbox.try_deliver(packet(1, 2, number, 1));
        assert_eq!(receiver.poll_drain(&mut cx, &mut items), Poll::Ready(()));
    }
    assert_eq!(items, [1, 2].map(|number| Incoming::Packet(packet(1, 2, number, 1))));
    assert_eq!(items.as_ptr(), first);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn senders_that_compete_for_room_lose_nothing() {
    let (inbox, mut receiver) = Inbox::channel(NodeId(2), MIB);
    for from in 0..4 {
        let (inbox, mut next) = (inbox.clone(), packet(from, 2, 0, 4 * MIB));
        tokio::spawn(async move {
            for number in 0..2000 {
                next.epoch = number.into();
                inbox.deliver(next.clone()).await;
            }
        });
    }
    let (mut expected, mut items) = ([0; 4], Vec::new());
    while expected != [2000; 4] {
        soon(std::future::poll_fn(|cx| receiver.poll_drain(cx, &mut items))).await;
        for item in items.drain(..) {
            let Incoming::Packet(packet) = item else { panic!("nothing was reported") };
            let expected = &mut expected[packet.from.id.0 as usize];
            assert_eq!(packet.epoch.0, *expected);
            *expected += 1;
        }
    }
}
