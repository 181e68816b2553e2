//! Follows groups of reads from the mailbox until they may go ahead.

use std::collections::VecDeque;
use std::time::Duration;

use raft_proto::{Index, ReadId, ReadState};

use super::Actor;
use crate::Cause;
use crate::requests::{ReadGroup, ReadMailbox, Yield};

/// With this many groups waiting, the next one grows until a tick takes it.
const MAX_PIPELINED: usize = 4;

#[derive(Default)]
pub(super) struct Reading {
    /// In order of arrival, so the confirmed ones come first.
    groups: VecDeque<Waiting>,
    pub(super) yielding: Yield,
}

struct Waiting {
    group: ReadGroup,
    callers: usize,
    id: ReadId,
    since: Duration,
    deadline: Duration,
    /// Once confirmed, what has to be applied.
    index: Option<Index>,
}

impl Reading {
    pub(super) fn confirm(&mut self, read: ReadState) {
        for waiting in self.groups.iter_mut().take_while(|waiting| waiting.id <= read.through) {
            waiting.index.get_or_insert(read.index);
        }
    }

    pub(super) fn awaited(&self) -> Option<Index> {
        self.groups.front()?.index
    }

    /// When the oldest group that the leader has not confirmed was taken.
    pub(super) fn oldest_unconfirmed(&self) -> Option<Duration> {
        self.groups.iter().find(|waiting| waiting.index.is_none()).map(|waiting| waiting.since)
    }

    pub(super) fn is_empty(&self) -> bool {
        self.groups.is_empty()
    }

    fn resolve_while(
        &mut self,
        reads: &ReadMailbox,
        due: impl Fn(&Waiting) -> bool,
        outcome: impl Fn(&Waiting) -> Result<Duration, Cause>,
    ) {
        while let Some(waiting) = self.groups.pop_front_if(|waiting| due(waiting)) {
            reads.answer(&waiting.group, waiting.callers, outcome(&waiting));
        }
    }
}

impl Actor {
    pub(super) fn take_reads(&mut self, ticked: bool) {
        let mut done = Yield::Done;
        let yielding = if ticked { &mut done } else { &mut self.reading.yielding };
        if (ticked || self.reading.groups.len() < MAX_PIPELINED)
            && let Some((group, confirm, callers)) = self.shared.reads.take(yielding)
        {
            // A lease must be judged by a time after the group's last caller joined.
            let now = self.clock.now();
            let id = self.core.read_index(now, confirm);
            let deadline = now + self.shared.config.request_timeout;
            self.reading.groups.push_back(Waiting {
                group,
                callers,
                id,
                since: now,
                deadline,
                index: None,
            });
        }
    }

    /// Returns whether that made room for a group that had to be left in the mailbox.
    pub(super) fn release_reads(&mut self, applied: Index) -> bool {
        let before = self.reading.groups.len();
        self.reading.resolve_while(
            &self.shared.reads,
            |waiting| waiting.index.is_some_and(|at| at <= applied),
            |waiting| Ok(waiting.deadline.saturating_sub(self.now)),
        );
        before >= MAX_PIPELINED && self.reading.groups.len() < MAX_PIPELINED
    }

    pub(super) fn expire_reads(&mut self) {
        let cause = if self.leader().is_some() { Cause::TimedOut } else { Cause::NoLeader };
        self.reading.resolve_while(
            &self.shared.reads,
            |waiting| waiting.deadline <= self.now,
            |_| Err(cause.clone()),
        );
    }

    pub(super) fn fail_reads(&mut self, cause: &Cause) {
        self.shared.reads.close(cause.clone());
        if let Some((group, ..)) = self.shared.reads.take(&mut Yield::Done) {
            let _ = group.set(Err(cause.clone()));
        }
        self.reading.resolve_while(&self.shared.reads, |_| true, |_| Err(cause.clone()));
    }
}
