use std::sync::Arc;
use std::time::Duration;

use raft_proto::{Confirm, Index, ReadId};
use tokio::sync::SetOnce;

use crate::requests::{ReadMailbox, Reads, Yield};
use crate::sync::Wakeup;
use crate::test_support::*;
use crate::{Cause, StopReason};

struct Reader {
    mailbox: Arc<ReadMailbox>,
    reads: Reads,
}

impl Reader {
    fn new() -> Reader {
        let mailbox = Arc::new(ReadMailbox::new(4));
        Reader { reads: Reads::new(mailbox.clone(), ms(5000)), mailbox }
    }

    fn join(&self, confirm: Confirm) -> Arc<SetOnce<Result<Duration, Cause>>> {
        self.mailbox.join(confirm, &Wakeup::default()).unwrap()
    }

    /// Takes a group at time zero, if the tracker will, and returns how it is to be confirmed.
    fn take(&mut self, id: ReadId) -> Option<Confirm> {
        let mut asked = None;
        self.reads.take(false, &mut Yield::Done, |confirm| {
            asked = Some(confirm);
            (Duration::ZERO, id)
        });
        asked
    }
}

#[test]
fn a_read_goes_ahead_once_it_is_confirmed_and_that_index_is_applied() {
    let (mut node, [id]) = (Reader::new(), read_ids());
    let group = node.join(Confirm::Quorum);
    node.take(id);
    node.reads.on_applied(ms(1), Index(9));
    node.reads.on_confirmed(id, Index(10));
    node.reads.on_applied(ms(2), Index(9));
    assert_is!(group.get(), None);
    assert_eq!(node.reads.awaited(), Some(Index(10)));
    node.reads.on_applied(ms(3), Index(10));
    assert_is!(group.get(), Some(Ok(left)) if *left == ms(4997));
}

#[test]
fn a_confirmation_does_not_count_for_a_caller_that_came_after_it_was_asked_for() {
    let (mut node, [first, second]) = (Reader::new(), read_ids());
    let early = node.join(Confirm::Quorum);
    node.take(first);
    let late = node.join(Confirm::Quorum);
    node.take(second);
    node.reads.on_confirmed(first, Index(10));
    node.reads.on_applied(ms(1), Index(10));
    assert_is!((early.get(), late.get()), (Some(Ok(_)), None));
}

#[test]
fn a_group_is_confirmed_as_its_strictest_caller_wants() {
    let (mut node, [id]) = (Reader::new(), read_ids());
    for confirm in [Confirm::Lease, Confirm::Quorum, Confirm::Lease] {
        node.join(confirm);
    }
    assert_eq!(node.take(id), Some(Confirm::Quorum));
}

#[test]
fn callers_on_many_threads_are_one_group() {
    let (mut node, [id]) = (Reader::new(), read_ids());
    let join_elsewhere = |at| {
        let confirm = if at == 5 { Confirm::Quorum } else { Confirm::Lease };
        let join = || node.mailbox.join(confirm, &Wakeup::default()).unwrap();
        std::thread::scope(|scope| scope.spawn(join).join().unwrap())
    };
    let callers = Vec::from_iter((0..16).map(join_elsewhere));
    assert_eq!(node.take(id), Some(Confirm::Quorum));
    assert!(node.mailbox.is_empty() && node.take(id).is_none());
    node.reads.on_confirmed(id, Index(10));
    node.reads.on_applied(ms(1), Index(10));
    assert!(callers.iter().all(|caller| matches!(caller.get(), Some(Ok(_)))));
}

#[test]
fn only_a_few_groups_wait_and_the_next_is_taken_once_there_is_room() {
    let (mut node, ids) = (Reader::new(), read_ids::<5>());
    let taken = ids.map(|id| (node.join(Confirm::Quorum), node.take(id)).1.is_some());
    assert_eq!(taken, [true, true, true, true, false]);
    node.reads.on_confirmed(ids[0], Index(10));
    assert!(node.reads.on_applied(ms(1), Index(10)));
    assert!(node.take(ids[4]).is_some());
}

#[test]
fn a_read_fails_at_its_deadline_or_when_the_node_stops() {
    let (mut node, [id]) = (Reader::new(), read_ids());
    let taken = node.join(Confirm::Quorum);
    node.take(id);
    node.reads.tick(ms(4999), false);
    assert_is!(taken.get(), None);
    node.reads.tick(ms(5000), false);
    assert_is!(taken.get(), Some(Err(Cause::NoLeader)));

    let in_mailbox = node.join(Confirm::Quorum);
    node.reads.fail_callers(&Cause::Stopped(StopReason::Shutdown));
    assert_is!(in_mailbox.get(), Some(Err(Cause::Stopped(_))));
}
