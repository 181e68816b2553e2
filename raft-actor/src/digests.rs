//! Finds replicas whose state differs.
//!
//! Raft gives every replica the same commands, but cannot make `apply` deterministic. A *digest* is
//! a hash of the state, which the application provides. To compare them, a node proposes an entry
//! that asks for them. Each replica takes its digest just after applying that entry, and sends it to
//! the node that asked. So all are of one index, and a difference is never a matter of timing.
//!
//! A comparison only reports. It changes nothing on any replica.

use std::collections::BTreeMap;
use std::time::Duration;

use raft_proto::{Index, NodeId};

use crate::control::Digest;
use crate::requests::Responder;
use crate::view::View;
use crate::{Cause, Digests, Error};

/// The comparisons that this node has asked for, each under the number of its bundle.
pub(crate) struct Comparisons {
    open: BTreeMap<u64, Comparison>,
    /// Marks the bundles of this run of the node.
    run: u64,
    interval: Option<Duration>,
    last_began: Duration,
}

pub(crate) struct Comparison {
    /// A periodic comparison has none.
    caller: Option<Responder<Digests>>,
    deadline: Duration,
    index: Index,
    answers: BTreeMap<NodeId, Option<u64>>,
}

impl Comparisons {
    pub(crate) fn new(now: Duration, run: u64, interval: Option<Duration>) -> Comparisons {
        Comparisons { open: BTreeMap::new(), run, interval, last_began: now }
    }

    pub(crate) fn len(&self) -> usize {
        self.open.len()
    }

    /// Whether a periodic comparison should begin.
    pub(crate) fn is_due(&self, view: &View) -> bool {
        let has_passed = |interval| view.now >= self.last_began + interval;
        self.interval.is_some_and(has_passed) && view.is_leader() && self.open.is_empty()
    }

    pub(crate) fn begin(&mut self, view: &View, bundle: u64, caller: Option<Responder<Digests>>) {
        let deadline = view.now + view.timing.request;
        let comparison = Comparison { caller, deadline, index: Index(0), answers: BTreeMap::new() };
        self.open.insert(bundle, comparison);
        self.last_began = view.now;
    }

    /// Returns the comparison, to be concluded, once every full member has answered.
    pub(crate) fn on_digest(
        &mut self,
        view: &View,
        from: NodeId,
        it: Digest,
    ) -> Option<Comparison> {
        view.membership().member(from).filter(|_| it.check.run == self.run)?;
        let comparison = self.open.get_mut(&it.check.number)?;
        comparison.index = it.index;
        comparison.answers.insert(from, it.value);
        let is_done = |id| comparison.answers.contains_key(&id) || view.membership().is_witness(id);
        let all = view.membership().members().all(|(id, _)| is_done(id));
        all.then(|| self.open.remove(&it.check.number))?
    }

    /// Returns the comparisons that must be concluded with the answers that they have.
    pub(crate) fn take_overdue(&mut self, now: Duration) -> Vec<Comparison> {
        self.open.extract_if(.., |_, it| it.deadline <= now).map(|(_, it)| it).collect()
    }

    /// Ends the comparison that `bundle` was for, if there is one.
    pub(crate) fn fail(&mut self, bundle: u64, error: Error) {
        if let Some(caller) = self.open.remove(&bundle).and_then(|it| it.caller) {
            let _ = caller.send(Err(error));
        }
    }

    pub(crate) fn fail_callers(&mut self, cause: &Cause) {
        for caller in std::mem::take(&mut self.open).into_values().filter_map(|it| it.caller) {
            let _ = caller.send(Err(Error::NotApplied(cause.clone())));
        }
    }
}

impl Comparison {
    /// The replicas outside the largest group that agrees have diverged. In a tie, all have.
    fn result(&self) -> Digests {
        let given = self.answers.iter().filter_map(|(id, digest)| Some((*id, (*digest)?)));
        let digests = BTreeMap::from_iter(given);
        let support = |digest: u64| digests.values().filter(|other| **other == digest).count();
        let outvoted = |digest| {
            digests.values().any(|&rival| rival != digest && support(rival) >= support(digest))
        };
        let diverged = digests.iter().filter(|(_, it)| outvoted(**it)).map(|(id, _)| *id).collect();
        Digests { index: self.index, diverged, digests }
    }

    /// Answers the caller, but first has `announce` make a divergence known.
    pub(crate) fn conclude(self, announce: impl FnOnce(&Digests)) {
        let result = self.result();
        if !result.diverged.is_empty() {
            tracing::error!(index = %result.index, nodes = ?result.diverged, "replicas have diverged");
            announce(&result);
        }
        let outcome = if self.answers.is_empty() {
            Err(Cause::TimedOut)
        } else if result.digests.is_empty() {
            Err(Cause::Refused("the state machine has no `digest`; implement it".into()))
        } else {
            Ok(result)
        };
        match (self.caller, outcome) {
            (Some(caller), outcome) => drop(caller.send(outcome.map_err(Error::NotApplied))),
            (None, Err(Cause::Refused(reason))) => {
                tracing::warn!("`digest_interval` has no effect: {reason}")
            }
            (None, _) => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::bundle::BundleId;
    use crate::test_support::*;

    const RUN: u64 = 8;
    const BUNDLE: u64 = 9;

    /// The outcome once nodes 1, 2 and so on have given these digests, by the deadline at the latest.
    fn compare(digests: &[Option<u64>]) -> Result<Digests, Error> {
        let (view, (caller, mut call)) = (leader(), call());
        let mut comparisons = Comparisons::new(view.now, RUN, None);
        comparisons.begin(&view, BUNDLE, Some(caller));
        let mut ended = Vec::new();
        for (id, value) in (1..).zip(digests) {
            let digest = |run| Digest {
                check: BundleId { run, number: BUNDLE },
                index: COMMIT,
                value: *value,
            };
            assert!(
                comparisons.on_digest(&view, NodeId(3), digest(RUN + 1)).is_none(),
                "it is for an earlier run"
            );
            ended.extend(comparisons.on_digest(&view, NodeId(id), digest(RUN)));
        }
        assert_eq!(ended.len(), usize::from(digests.len() == 3));
        ended.extend(comparisons.take_overdue(view.now + ms(5000)));
        let mut announced = None;
        ended.pop().unwrap().conclude(|result| announced = Some(result.diverged.clone()));
        let outcome = call.answer().unwrap();
        assert_eq!(
            announced,
            outcome.clone().ok().map(|it| it.diverged).filter(|it| !it.is_empty())
        );
        outcome
    }

    #[test]
    fn the_replicas_outside_the_largest_group_have_diverged() {
        assert_eq!(compare(&[Some(5), Some(5), Some(5)]).unwrap().diverged, []);
        assert_eq!(compare(&[Some(5), Some(6), Some(5)]).unwrap().diverged, [NodeId(2)]);
    }

    #[test]
    fn at_the_deadline_the_answers_so_far_are_compared_and_a_tie_blames_all() {
        assert_eq!(compare(&[Some(5), Some(6)]).unwrap().diverged, [NodeId(1), NodeId(2)]);
    }

    #[test]
    fn no_digest_is_an_error_and_not_an_agreement() {
        assert_is!(compare(&[]), Err(Error::NotApplied(Cause::TimedOut)));
        assert_is!(compare(&[None; 3]), Err(Error::NotApplied(Cause::Refused(_))));
    }

    #[test]
    fn only_a_leader_begins_periodic_comparisons_and_one_at_a_time() {
        let mut view = leader();
        let mut comparisons = Comparisons::new(view.now, RUN, Some(ms(100)));
        assert!(!comparisons.is_due(view.pass(99)));
        assert!(!comparisons.is_due(follower(2).pass(100)));
        assert!(comparisons.is_due(view.pass(1)));
        comparisons.begin(&view, BUNDLE, None);
        assert!(!comparisons.is_due(view.pass(100)));
    }
}
