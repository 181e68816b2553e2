//! A sender and a receiver, joined by a link that the test controls.

use std::collections::VecDeque;

use raft_proto::{Index, NodeId, PeerState, SnapshotOutcome, Term};
use raft_storage::{SnapshotFile, Snapshots};

use crate::control::{Chunk, Control, Note};
use crate::snapshots::{ReceiveAction, SendAction, SnapshotReceiver, SnapshotSender};
use crate::test_support::*;
use crate::view::View;

const CHUNK_BYTES: usize = 100;

/// Node 1 sends a snapshot to node 2.
struct Transfer {
    file: SnapshotFile,
    leader: View,
    sender: SnapshotSender,
    follower: View,
    receiver: SnapshotReceiver,
    disk: Snapshots,
    /// Which chunks are lost, by their offset.
    loses: fn(u64) -> bool,
    /// The offset of each chunk that has been sent.
    sent: Vec<u64>,
    reports: Vec<SnapshotOutcome>,
}

impl Transfer {
    fn begin(loses: fn(u64) -> bool) -> Transfer {
        let mut transfer = Transfer {
            file: snapshot(200, 1000),
            leader: leader(),
            sender: SnapshotSender::new(CHUNK_BYTES),
            follower: follower(2),
            receiver: SnapshotReceiver::default(),
            disk: Snapshots::in_memory(),
            loses,
            sent: Vec::new(),
            reports: Vec::new(),
        };
        transfer.leader.peer(2).state = PeerState::Snapshot;
        transfer.start();
        transfer
    }

    fn start(&mut self) {
        let actions = self.sender.start(&self.leader, replica(2), Term(2), &self.file);
        self.run(actions);
    }

    fn tick_after(&mut self, millis: u64) {
        let actions = self.sender.tick(self.leader.pass(millis));
        self.run(actions);
    }

    /// Carries out the sender's actions, and all that follow from them.
    fn run(&mut self, actions: Vec<SendAction>) {
        let mut queue = VecDeque::from(actions);
        for _ in 0..1000 {
            let Some(action) = queue.pop_front() else { return };
            let arrived = match action {
                SendAction::Read(job) => {
                    queue.extend(self.sender.on_read(&self.leader, job.run().unwrap()));
                    continue;
                }
                SendAction::Report(_, outcome) => {
                    self.reports.push(outcome);
                    continue;
                }
                SendAction::Offer(_, Control::Offer { term, id }) => {
                    self.receiver.on_offer(&self.follower, replica(1), term, id, None)
                }
                SendAction::Offer(_, other) => panic!("{other:?} is no offer"),
                SendAction::Chunk(_, chunk, bytes) => {
                    let offset = (bytes > 0).then(|| Chunk::decode(&chunk).unwrap().offset);
                    self.sent.extend(offset);
                    if offset.is_some_and(self.loses) {
                        continue;
                    }
                    self.receiver.on_chunk(replica(1), chunk)
                }
            };
            for answer in self.receive(arrived) {
                queue.extend(match answer {
                    Control::Have { id, bytes, gap } => {
                        self.sender.on_have(&self.leader, replica(2), id, bytes, gap)
                    }
                    Control::Received { id, installed } => {
                        self.sender.on_received(self.leader.now, replica(2), id, installed)
                    }
                    other => panic!("{other:?} is no answer"),
                });
            }
        }
        panic!("the transfer does not come to rest");
    }

    /// Carries out the receiver's actions, and returns its answers.
    fn receive(&mut self, actions: Vec<ReceiveAction>) -> Vec<Control> {
        let carry_out = |action| match action {
            ReceiveAction::Answer(_, answer) => vec![answer],
            ReceiveAction::Store(job) => {
                let next = self.receiver.on_stored(job.run(&self.disk));
                self.receive(next)
            }
            ReceiveAction::Install(_, _, file) => {
                let core = &mut self.follower.core;
                (core.snapshot, core.commit) = (Some(file.id().last), file.id().last.index);
                vec![self.receiver.on_stepped(&self.follower, file)]
            }
        };
        actions.into_iter().flat_map(carry_out).collect()
    }

    fn offsets_from(&self, start: u64) -> Vec<u64> {
        (start..self.file.id().size).step_by(CHUNK_BYTES).collect()
    }

    fn assert_delivered(&mut self) {
        assert_eq!(self.reports.last(), Some(&SnapshotOutcome::Delivered));
        assert_eq!(self.sender.indexes().count(), 0);
        let whole = |file: &SnapshotFile| file.read_raw(0, 1 << 20).unwrap();
        assert_eq!(whole(&self.receiver.on_restore(self.file.id().last)), whole(&self.file));
    }
}

#[test]
fn a_snapshot_arrives_whole_with_each_chunk_sent_once() {
    let mut transfer = Transfer::begin(|_| false);
    assert_eq!(transfer.sent, transfer.offsets_from(0));
    transfer.assert_delivered();
}

#[test]
fn after_a_loss_the_sender_stops_at_its_window_and_goes_back_to_the_gap() {
    let mut transfer = Transfer::begin(|offset| offset == 200);
    assert_eq!(std::mem::take(&mut transfer.sent), [0, 100, 200, 300, 400, 500]);
    transfer.loses = |_| false;
    transfer.tick_after(499);
    assert_eq!(transfer.sent, [0; 0]);
    transfer.tick_after(1);
    assert_eq!(transfer.sent, transfer.offsets_from(200));
    transfer.assert_delivered();
}

#[test]
fn a_timeout_alone_sends_no_data_again() {
    let mut transfer = Transfer::begin(|_| true);
    let actions = transfer.sender.tick(transfer.leader.pass(500));
    assert!(matches!(actions[..], [SendAction::Offer(..), SendAction::Chunk(_, _, 0)]));
}

#[test]
fn a_transfer_with_no_progress_is_reported_failed_and_resumes_after_a_restart() {
    let mut transfer = Transfer::begin(|offset| offset >= 300);
    transfer.tick_after(4999);
    assert_eq!(transfer.reports, []);
    transfer.tick_after(1);
    assert_eq!(transfer.reports, [SnapshotOutcome::Failed]);

    (transfer.receiver, transfer.loses) = (SnapshotReceiver::default(), |_| false);
    transfer.sent.clear();
    transfer.leader.pass(1000);
    transfer.start();
    assert_eq!(transfer.sent, transfer.offsets_from(300));
    transfer.assert_delivered();
}

#[test]
fn a_transfer_ends_with_its_term() {
    let mut transfer = Transfer::begin(|_| true);
    transfer.leader.core.soft_state.term = Term(3);
    transfer.tick_after(1);
    assert_eq!(transfer.sender.indexes().count(), 0);
}

#[test]
fn a_transfer_is_dropped_only_if_its_snapshot_is_too_old() {
    let mut transfer = Transfer::begin(|_| true);
    assert!(!transfer.sender.drop_unless_after(NodeId(2), Index(199)));
    assert!(!transfer.sender.drop_unless_after(NodeId(3), Index(200)));
    assert!(transfer.sender.drop_unless_after(NodeId(2), Index(200)));
}

#[test]
fn an_offer_is_taken_up_only_from_the_leader_and_only_if_it_is_of_use() {
    let mut transfer = Transfer::begin(|_| true);
    let mut offer = |from, term, id, needed_after| {
        let mut receiver = SnapshotReceiver::default();
        let actions = receiver.on_offer(&follower(2), replica(from), Term(term), id, needed_after);
        transfer.receive(actions)
    };
    let (id, old) = (snapshot(200, 0).id(), snapshot(100, 0).id());
    assert_eq!(offer(3, 2, id, None), []);
    assert_eq!(offer(1, 1, id, None), []);
    assert_eq!(offer(1, 2, old, None), [Control::Received { id: old, installed: true }]);
    let (after, refusal) = (Index(200), Control::Received { id, installed: false });
    assert_eq!(offer(1, 2, id, Some(after)), [Note::NeedSnapshot { after }.into(), refusal]);
}
