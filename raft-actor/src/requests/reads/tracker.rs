//! Follows groups of reads from the mailbox until they may go ahead.
//!
//! This is the read index of the thesis (§6.4). The leader confirms that it still leads, and names
//! its commit index. Once this node has applied that far, its state holds every write that was
//! acknowledged before the read began, and the caller may read it.
//!
//! The callers in a *group* share one confirmation. That is safe because the group is closed before
//! the core is asked.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use raft_proto::{Confirm, Index, ReadId};

use super::mailbox::{ReadGroup, ReadMailbox};
use crate::Cause;
use crate::requests::batching::Yield;

/// With this many groups waiting, the next one grows until a tick takes it.
const MAX_PIPELINED: usize = 4;

pub(crate) struct Reads {
    mailbox: Arc<ReadMailbox>,
    timeout: Duration,
    /// In order of arrival, so the confirmed ones come first.
    groups: VecDeque<Waiting>,
}

struct Waiting {
    group: ReadGroup,
    id: ReadId,
    since: Duration,
    /// Once confirmed, what has to be applied.
    index: Option<Index>,
}

impl Reads {
    pub(crate) fn new(mailbox: Arc<ReadMailbox>, timeout: Duration) -> Reads {
        Reads { mailbox, timeout, groups: VecDeque::new() }
    }

    /// Takes a group from the mailbox, if it is time to. `ask` then asks the core to confirm it, and
    /// returns the time with the read's id. A lease must be judged by a time after the last caller
    /// joined, so `ask` reads the clock itself.
    pub(crate) fn take(
        &mut self,
        ticked: bool,
        yielding: &mut Yield,
        ask: impl FnOnce(Confirm) -> (Duration, ReadId),
    ) {
        let yielding = if ticked { &mut Yield::Done } else { yielding };
        if (ticked || self.groups.len() < MAX_PIPELINED)
            && let Some((group, confirm)) = self.mailbox.take(yielding)
        {
            let (since, id) = ask(confirm);
            self.groups.push_back(Waiting { group, id, since, index: None });
        }
    }

    /// The leader has confirmed `commit` for the reads through this one.
    pub(crate) fn on_confirmed(&mut self, through: ReadId, commit: Index) {
        for waiting in self.groups.iter_mut().take_while(|waiting| waiting.id <= through) {
            waiting.index.get_or_insert(commit);
        }
    }

    /// Lets the groups go ahead that can. Returns whether that has made room for one that had to be
    /// left in the mailbox.
    pub(crate) fn on_applied(&mut self, now: Duration, applied: Index) -> bool {
        let was_full = self.groups.len() >= MAX_PIPELINED;
        let may_read = |waiting: &mut Waiting| waiting.index.is_some_and(|at| at <= applied);
        while let Some(Waiting { group, since, .. }) = self.groups.pop_front_if(may_read) {
            self.mailbox.answer(group, Ok((since + self.timeout).saturating_sub(now)));
        }
        was_full && self.groups.len() < MAX_PIPELINED
    }

    /// Fails the groups that are overdue.
    pub(crate) fn tick(&mut self, now: Duration, has_leader: bool) {
        let cause = if has_leader { Cause::TimedOut } else { Cause::NoLeader };
        while let Some(late) = self.groups.pop_front_if(|it| it.since + self.timeout <= now) {
            self.mailbox.answer(late.group, Err(cause.clone()));
        }
    }

    pub(crate) fn fail_callers(&mut self, cause: &Cause) {
        self.mailbox.close(cause.clone());
        let latest = self.mailbox.take(&mut Yield::Done).map(|(group, _)| group);
        for group in self.groups.drain(..).map(|waiting| waiting.group).chain(latest) {
            self.mailbox.answer(group, Err(cause.clone()));
        }
    }

    /// What the first group waits to see applied, once it is confirmed.
    pub(crate) fn awaited(&self) -> Option<Index> {
        self.groups.front()?.index
    }

    /// When the oldest group that the leader has not confirmed was taken.
    pub(crate) fn oldest_unconfirmed(&self) -> Option<Duration> {
        self.groups.iter().find(|waiting| waiting.index.is_none()).map(|waiting| waiting.since)
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.groups.is_empty()
    }
}
