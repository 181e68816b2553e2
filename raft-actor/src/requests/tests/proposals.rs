use std::sync::Arc;

use bytes::Bytes;
use raft_proto::{Entry, Index, LogId, NodeId, Payload, Term};

use crate::bundle::Item;
use crate::requests::{Caller, ProposalMailbox, Proposals, Ticket, Yield};
use crate::test_support::*;
use crate::view::View;
use crate::{Cause, Encoding, Error, StopReason};

/// A follower that has caught up.
struct Proposer {
    view: View,
    mailbox: Arc<ProposalMailbox<()>>,
    proposals: Proposals,
}

impl Proposer {
    fn new() -> Proposer {
        let shared = shared();
        let mailbox = Arc::new(ProposalMailbox::new(Encoding::default(), shared.clone()));
        let mut proposals = Proposals::new(mailbox.clone(), shared.run, true);
        proposals.on_read_confirmed(COMMIT);
        Proposer { view: follower(2), mailbox, proposals }
    }

    fn submit(&self) -> Ticket<()> {
        let mut item = Vec::new();
        Item::Command { session: None, encoded: b"x" }.put(&mut item);
        self.mailbox.submit(&item, None, Caller::Command).unwrap()
    }

    fn take(&mut self, writing: bool) -> bool {
        self.proposals.take(self.view.now, false, writing, &mut Yield::Done)
    }

    /// Sends the next bundle in `term`, and returns it.
    fn send(&mut self, term: u64) -> Option<Bytes> {
        self.proposals
            .next_unsent(Term(term), false, COMMIT)
            .inspect(|_| self.proposals.on_sent(Term(term)))
    }

    fn propose(&mut self, term: u64) -> (Ticket<()>, Bytes) {
        let ticket = self.submit();
        assert!(self.take(false));
        (ticket, self.send(term).unwrap())
    }

    /// Commits an entry, and returns how many of this node's bundles it held.
    fn commit(&mut self, term: u64, bundle: Option<Bytes>) -> usize {
        let payload = bundle.map_or(Payload::Empty, Payload::Command);
        self.proposals.on_committed(&[Entry { id: LogId::new(term, 101), payload }]).count()
    }
}

fn error(ticket: &mut Ticket<()>) -> Option<Error> {
    ticket.answer.try_recv().ok().map(|answer| *answer.unwrap_err())
}

#[test]
fn a_bundle_is_followed_until_it_is_applied() {
    let mut node = Proposer::new();
    let (_ticket, bundle) = node.propose(2);
    assert_eq!(node.proposals.oldest_uncommitted(), Some(node.view.now));
    assert_eq!(node.commit(2, Some(bundle)), 1);
    assert_eq!(node.proposals.oldest_uncommitted(), None);
    node.proposals.on_applied(Index(100));
    assert!(node.proposals.awaits_apply());
    node.proposals.on_applied(Index(101));
    assert!(!node.proposals.awaits_apply());
}

#[test]
fn bundles_are_sent_again_in_order_only_once_a_later_term_has_committed_without_them() {
    let mut node = Proposer::new();
    let [(_a, first), (_b, second)] = [node.propose(2), node.propose(2)];
    node.commit(2, None);
    assert_eq!(node.send(3), None);
    node.commit(3, None);
    assert_eq!([node.send(3), node.send(3), node.send(3)], [Some(first), Some(second), None]);
}

#[test]
fn a_new_bundle_does_not_overtake_one_that_an_earlier_term_has_lost() {
    let mut node = Proposer::new();
    let ((_a, first), _b) = (node.propose(2), node.submit());
    assert!(node.take(false));
    assert_eq!(node.send(3), None);
    node.commit(3, None);
    assert_eq!(node.send(3), Some(first));
    assert!(node.send(3).is_some());
}

#[test]
fn a_bundle_that_a_snapshot_may_hold_is_never_sent_again() {
    let mut node = Proposer::new();
    let (mut ticket, _) = node.propose(2);
    node.proposals.on_snapshot(node.view.now, Term(3));
    assert_is!(error(&mut ticket), Some(Error::OutcomeUnknown(Cause::CoveredBySnapshot)));
    assert_eq!(node.send(3), None);
}

#[test]
fn an_empty_bundle_finds_out_whether_one_of_the_snapshots_own_term_is_still_to_come() {
    let error_if = |still_to_come: bool| {
        let mut node = Proposer::new();
        let (mut ticket, bundle) = node.propose(2);
        node.proposals.on_snapshot(node.view.now, Term(2));
        let empty = node.send(2).unwrap();
        node.commit(2, still_to_come.then_some(bundle));
        node.commit(2, Some(empty));
        error(&mut ticket)
    };
    assert_is!(error_if(true), None);
    assert_is!(error_if(false), Some(Error::OutcomeUnknown(Cause::CoveredBySnapshot)));
}

#[test]
fn a_follower_that_was_out_of_touch_sends_nothing_until_it_has_caught_up() {
    let mut node = Proposer::new();
    node.proposals.on_out_of_touch();
    node.proposals.push_empty(node.view.now, None);
    assert_eq!(node.send(2), None);
    assert!(
        node.proposals.next_unsent(Term(2), true, COMMIT).is_some(),
        "a leader is never behind"
    );
    node.proposals.on_read_confirmed(Index(150));
    assert_eq!(node.proposals.next_unsent(Term(2), false, Index(149)), None);
    assert!(node.proposals.next_unsent(Term(2), false, Index(150)).is_some());
}

#[test]
fn commands_gather_while_the_bundle_before_is_written() {
    let mut node = Proposer::new();
    let _tickets = [node.propose(2).0, node.submit(), node.submit()];
    assert!(!node.take(true));
    assert!(node.take(false));
    assert!(node.send(2).is_some());
    assert!(!node.take(false), "both commands were in that bundle");
}

#[test]
fn at_the_deadline_only_a_bundle_that_was_never_sent_is_certainly_not_applied() {
    let mut node = Proposer::new();
    let ((mut sent, bundle), mut unsent) = (node.propose(2), node.submit());
    node.take(false);
    node.view = node.view.without_leader();
    assert_eq!(node.proposals.tick(node.view.pass(4999), COMMIT), []);
    let withdrawn = node.proposals.tick(node.view.pass(1), COMMIT);
    assert_is!(&withdrawn[..], [(overdue, _)] if *overdue == bundle);
    assert_is!(error(&mut sent), Some(Error::OutcomeUnknown(Cause::TimedOut)));
    assert_is!(error(&mut unsent), Some(Error::NotApplied(Cause::NoLeader)));
    assert_eq!(node.proposals.pending_bytes(), 0);
}

#[test]
fn without_forwarding_the_caller_is_told_who_leads() {
    let mut node = Proposer::new();
    let mut ticket = node.submit();
    node.take(false);
    node.proposals.on_not_leader(NodeId(1));
    assert_is!(error(&mut ticket), Some(Error::NotApplied(Cause::NotLeader { leader: NodeId(1) })));
}

#[test]
fn a_stop_answers_every_caller() {
    let mut node = Proposer::new();
    let (mut sent, mut in_mailbox) = (node.propose(2).0, node.submit());
    node.proposals.fail_callers(&Cause::Stopped(StopReason::Shutdown));
    assert_is!(error(&mut sent), Some(Error::OutcomeUnknown(Cause::Stopped(_))));
    assert_is!(error(&mut in_mailbox), Some(Error::NotApplied(Cause::Stopped(_))));
}
