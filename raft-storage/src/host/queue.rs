//! The calls that wait for the writer, and the choice of those that go into the next record.

use std::sync::Mutex;

use raft_proto::{Entry, GroupId, Payload};
use tokio::sync::{Notify, oneshot};

use super::claims::Turn;
use super::record::{Draft, Effect, ROW_BYTES};
use super::reserve::Purpose;
use crate::disk::lock;
use crate::error::Result;
use crate::{LogState, StorageError};

/// The most that an encoded `LogState` takes.
const STATE_BYTES: u64 = 160;

/// What one call does to a group. It goes into one record, so it takes effect whole or not at all.
#[derive(Debug, Default)]
pub(super) struct Write {
    /// First drops all that the group has.
    pub(super) removes: bool,
    /// It is the first write of a replica.
    pub(super) starts_log: bool,
    /// Set if the state names another snapshot than before. It is empty unless that goes in the log.
    pub(super) snapshot: Option<Vec<u8>>,
    pub(super) state: Option<LogState>,
    pub(super) entries: Vec<Entry>,
}

#[derive(Debug)]
pub(super) struct WriteCall {
    pub(super) group: GroupId,
    pub(super) write: Write,
    pub(super) size: u64,
    purpose: Purpose,
    pub(super) reply: Reply,
}

/// To drop it is to fail the call, with the reason for which the queue has ended.
#[derive(Debug)]
pub(super) struct Reply {
    /// Comes first, so that the group is free by the time that the caller hears of a failure.
    turn: Turn,
    caller: oneshot::Sender<Result<Turn>>,
}

/// Oldest first. There is at most one for each group.
#[derive(Debug, Default)]
pub(super) struct Calls {
    pub(super) writes: Vec<WriteCall>,
    pub(super) checks: Vec<Reply>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum End {
    Closed,
    Aborted,
    Failed(String),
}

#[derive(Debug, Default)]
pub(super) struct Queue {
    state: Mutex<(Calls, Option<End>)>,
    changed: Notify,
}

impl Write {
    /// About what its parts and their rows will take, on the high side.
    pub(super) fn size(&self) -> u64 {
        let entries: usize = self.entries.iter().map(|entry| entry.size() + 16).sum();
        let snapshot = self.snapshot.as_ref().map_or(0, |bytes| bytes.len() as u64 + ROW_BYTES);
        let state = self.state.map_or(0, |_| STATE_BYTES + ROW_BYTES);
        ROW_BYTES + state + snapshot + entries as u64
    }

    fn purpose(&self, group: GroupId) -> Purpose {
        let is_command = |entry: &Entry| matches!(entry.payload, Payload::Command(_));
        if self.state.is_none() {
            Purpose::Removal
        } else if group != GroupId::DIRECTORY && self.entries.iter().any(is_command) {
            Purpose::Commands
        } else {
            Purpose::Upkeep
        }
    }

    pub(super) fn add_to(&self, draft: &mut Draft, group: GroupId) {
        if self.removes {
            draft.add(group, Effect::Removal, &[], false);
        }
        if let Some(bytes) = &self.snapshot {
            draft.add(group, Effect::Snapshot, bytes, false);
        }
        if let Some(state) = &self.state {
            draft.add_state(group, state);
        }
        draft.add_entries(group, &self.entries);
    }
}

impl WriteCall {
    /// A replica that is still starting can neither report that it waits for room, nor be stopped.
    pub(super) fn holds_up_a_start(&self) -> bool {
        self.write.starts_log && self.purpose == Purpose::Upkeep
    }

    pub(super) fn is_abandoned(&self) -> bool {
        self.reply.caller.is_closed()
    }
}

impl Reply {
    pub(super) fn succeed(self) {
        let _ = self.caller.send(Ok(self.turn));
    }

    pub(super) fn fail(self, error: StorageError) {
        drop(self.turn);
        let _ = self.caller.send(Err(error));
    }
}

impl Calls {
    /// Takes the writes for the next record.
    ///
    /// The oldest always goes, whatever its size, so none waits for ever. Up to `limit` bytes of
    /// others go with it, the smallest first. So a small write waits for one large write in each
    /// record at most, however many there are. `room` bounds them all, on a full disk.
    pub(super) fn choose(&mut self, limit: u64, room: impl Fn(Purpose) -> u64) -> Vec<WriteCall> {
        let fits = |call: &WriteCall, used: u64| used + call.size <= room(call.purpose);
        let Some(oldest) = self.writes.iter().position(|call| fits(call, 0)) else {
            return Vec::new();
        };
        let mut others: Vec<usize> = (oldest + 1..self.writes.len()).collect();
        others.sort_by_key(|at| self.writes[*at].size);
        let mut chosen = vec![false; self.writes.len()];
        chosen[oldest] = true;
        let mut used = self.writes[oldest].size;
        let limit = used + limit;
        for at in others {
            let call = &self.writes[at];
            chosen[at] = used + call.size <= limit && fits(call, used);
            used += if chosen[at] { call.size } else { 0 };
        }
        let mut chosen = chosen.into_iter();
        self.writes.extract_if(.., |_| chosen.next() == Some(true)).collect()
    }

    pub(super) fn all_fit(&self, room: impl Fn(Purpose) -> u64) -> bool {
        self.writes.iter().all(|call| call.size <= room(call.purpose))
    }

    /// Returns writes that found no room, which keep their age.
    pub(super) fn put_back(&mut self, writes: &mut Vec<WriteCall>) {
        self.writes.splice(..0, writes.drain(..));
    }
}

impl End {
    pub(super) fn error(&self) -> StorageError {
        match self {
            End::Closed | End::Aborted => super::closed(),
            End::Failed(cause) => StorageError::other(format!(
                "the host's log has failed, and needs a restart: {cause}"
            )),
        }
    }
}

impl Queue {
    pub(super) fn check_open(&self) -> Result<()> {
        lock(&self.state).1.as_ref().map_or(Ok(()), |end| Err(end.error()))
    }

    pub(super) async fn write(&self, turn: Turn, group: GroupId, write: Write) -> Result<Turn> {
        let (size, purpose) = (write.size(), write.purpose(group));
        let add = |calls: &mut Calls, reply| {
            calls.writes.push(WriteCall { group, write, size, purpose, reply });
        };
        self.call(turn, add).await
    }

    pub(super) async fn check_files(&self, turn: Turn) -> Result<Turn> {
        self.call(turn, |calls, reply| calls.checks.push(reply)).await
    }

    async fn call(&self, turn: Turn, add: impl FnOnce(&mut Calls, Reply)) -> Result<Turn> {
        let (caller, answer) = oneshot::channel();
        match &mut *lock(&self.state) {
            (calls, None) => add(calls, Reply { turn, caller }),
            (_, Some(end)) => return Err(end.error()),
        }
        self.changed.notify_one();
        answer.await.map_err(|_| self.check_open().err().unwrap_or_else(super::closed))?
    }

    /// Fails the calls that the writer has not taken, and all later ones. Returns the first reason
    /// given, which stays.
    pub(super) fn end(&self, reason: End) -> End {
        let (calls, end) = &mut *lock(&self.state);
        let first = end.get_or_insert(reason).clone();
        *calls = Calls::default();
        self.changed.notify_one();
        first
    }

    /// Returns once there is a new call, or the queue has ended.
    pub(super) async fn ready(&self) {
        let is_quiet = |(calls, end): &(Calls, Option<End>)| {
            calls.writes.is_empty() && calls.checks.is_empty() && end.is_none()
        };
        while is_quiet(&lock(&self.state)) {
            self.changed.notified().await;
        }
    }

    /// Moves the new calls to `waiting`, and says whether the queue has ended.
    pub(super) fn take(&self, waiting: &mut Calls) -> Option<End> {
        let (calls, end) = &mut *lock(&self.state);
        waiting.writes.append(&mut calls.writes);
        waiting.checks.append(&mut calls.checks);
        end.clone()
    }
}
