//! Compares the replicas' digests. A log entry fixes the index, and each replica reports to the
//! node that asked.

use std::collections::BTreeMap;
use std::time::Duration;

use raft_proto::{Index, NodeId};

use super::Actor;
use crate::bundle::{BundleId, Header};
use crate::control::Control;
use crate::requests::Responder;
use crate::{Cause, Digests, Error, Event};

pub(super) struct Checks {
    open: BTreeMap<u64, Check>,
    last_began: Duration,
}

struct Check {
    caller: Option<Responder<Digests>>,
    deadline: Duration,
    index: Index,
    answers: BTreeMap<NodeId, Option<u64>>,
}

impl Checks {
    pub(super) fn new(now: Duration) -> Checks {
        Checks { open: BTreeMap::new(), last_began: now }
    }

    pub(super) fn len(&self) -> usize {
        self.open.len()
    }

    /// Ends the check that `bundle` was for, if there is one.
    pub(super) fn fail(&mut self, bundle: u64, error: Error) {
        if let Some(caller) = self.open.remove(&bundle).and_then(|check| check.caller) {
            let _ = caller.send(Err(error));
        }
    }

    pub(super) fn fail_callers(&mut self, cause: &Cause) {
        for caller in std::mem::take(&mut self.open).into_values().filter_map(|check| check.caller)
        {
            let _ = caller.send(Err(Error::NotApplied(cause.clone())));
        }
    }
}

/// The replicas outside the largest group that agrees.
fn diverged(digests: &BTreeMap<NodeId, u64>) -> Vec<NodeId> {
    let support = |digest: u64| digests.values().filter(|other| **other == digest).count();
    let outvoted = |digest| {
        digests.values().any(|&rival| rival != digest && support(rival) >= support(digest))
    };
    digests.iter().filter(|(_, digest)| outvoted(**digest)).map(|(id, _)| *id).collect()
}

impl Actor {
    pub(super) fn compare_digests(&mut self, caller: Option<Responder<Digests>>) {
        let bundle = self.proposing.source.empty(Some(self.me.id));
        let deadline = self.now + self.shared.config.request_timeout;
        let check = Check { caller, deadline, index: Index(0), answers: BTreeMap::new() };
        self.digests.open.insert(bundle.number, check);
        self.digests.last_began = self.now;
        self.proposing.push(bundle, self.now);
    }

    pub(super) fn send_digest(&mut self, check: Header, index: Index, digest: Option<u64>) {
        match check.digest_for {
            Some(asker) if asker != self.me.id => {
                self.send_to_node(asker, &Control::Digest { check: check.id, index, digest });
            }
            _ => self.on_digest(self.me.id, check.id, index, digest),
        }
    }

    pub(super) fn on_digest(
        &mut self,
        from: NodeId,
        id: BundleId,
        index: Index,
        digest: Option<u64>,
    ) {
        let membership = self.core.membership();
        if id.run == self.shared.run
            && membership.member(from).is_some()
            && let Some(check) = self.digests.open.get_mut(&id.number)
        {
            check.index = index;
            check.answers.insert(from, digest);
            if membership.members().all(|(member, _)| check.answers.contains_key(&member)) {
                self.close_check(id.number);
            }
        }
    }

    pub(super) fn tick_digests(&mut self) {
        let overdue = self.digests.open.iter().filter(|(_, check)| check.deadline <= self.now);
        for number in overdue.map(|(number, _)| *number).collect::<Vec<_>>() {
            self.close_check(number);
        }
        let due = |interval| self.now >= self.digests.last_began + interval;
        if self.shared.config.digest_interval.is_some_and(due)
            && self.is_leader()
            && self.digests.len() == 0
        {
            self.compare_digests(None);
        }
    }

    fn close_check(&mut self, number: u64) {
        let Some(Check { caller, index, answers, .. }) = self.digests.open.remove(&number) else {
            return;
        };
        let digests: BTreeMap<_, _> =
            answers.iter().filter_map(|(id, digest)| Some((*id, (*digest)?))).collect();
        let result = Digests { index, diverged: diverged(&digests), digests };
        if !result.diverged.is_empty() {
            tracing::error!(%index, nodes = ?result.diverged, "replicas have diverged");
            result.diverged.iter().for_each(|id| self.shared.metrics.diverged(*id));
            self.emit(Event::Diverged(result.clone()));
        }
        let outcome = if answers.is_empty() {
            Err(Cause::TimedOut)
        } else if result.digests.is_empty() {
            Err(Cause::Refused("the state machine has no `digest`; implement it".into()))
        } else {
            Ok(result)
        };
        match (caller, outcome) {
            (Some(caller), outcome) => drop(caller.send(outcome.map_err(Error::NotApplied))),
            (None, Err(Cause::Refused(reason))) => {
                tracing::warn!("`digest_interval` has no effect: {reason}")
            }
            (None, _) => {}
        }
    }
}
