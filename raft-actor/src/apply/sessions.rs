//! The table of client sessions (Raft thesis §6.3).
//!
//! It is replicated state. Whether a command runs depends on the log alone. Only whether an old
//! *answer* is still kept depends on its encoded size, which may differ between versions.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::num::ParseIntError;
use std::ops::Range;
use std::str::FromStr;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

/// How many of a session's highest sequence numbers are remembered.
const WINDOW: usize = 32;
/// Beyond this many bytes of answers, the least recently used sessions lose theirs.
const MAX_ANSWER_BYTES: usize = 64 << 20;

/// Names a client session. It prints and parses as a decimal number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct SessionId(u64);

impl From<u64> for SessionId {
    fn from(id: u64) -> SessionId {
        SessionId(id)
    }
}

impl From<SessionId> for u64 {
    fn from(id: SessionId) -> u64 {
        id.0
    }
}

impl fmt::Display for SessionId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl FromStr for SessionId {
    type Err = ParseIntError;
    fn from_str(text: &str) -> Result<SessionId, ParseIntError> {
        text.parse().map(SessionId)
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Session {
    /// Orders sessions by their latest use.
    used: u64,
    /// Numbers up to this one are never run again.
    floor: u64,
    /// The higher numbers that have run.
    answers: BTreeMap<u64, Option<Bytes>>,
}

impl Session {
    fn bytes(&self) -> usize {
        self.answers.values().flatten().map(Bytes::len).sum()
    }
}

pub(crate) enum Lookup {
    New,
    Repeat(Option<Bytes>),
    Unknown,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Sessions {
    table: BTreeMap<SessionId, Session>,
    by_use: BTreeMap<u64, SessionId>,
    bytes: usize,
    /// What the current batch has touched.
    changed: BTreeSet<SessionId>,
}

impl Sessions {
    /// An id is also a key in the bookmark, which has other uses for the rest.
    pub(super) const IDS: Range<u64> = 1..1 << 62;

    pub(crate) fn insert(&mut self, id: SessionId, session: Session) {
        self.bytes += session.bytes();
        self.by_use.insert(session.used, id);
        self.table.insert(id, session);
    }

    pub(crate) fn all(&self) -> impl Iterator<Item = (SessionId, &Session)> {
        self.table.iter().map(|(id, session)| (*id, session))
    }

    pub(crate) fn changes(&self) -> impl Iterator<Item = (SessionId, Option<&Session>)> {
        self.changed.iter().map(|id| (*id, self.table.get(id)))
    }

    pub(crate) fn forget_changes(&mut self) {
        self.changed.clear();
    }

    pub(crate) fn open(&mut self, id: SessionId, max_sessions: u32) {
        if !Sessions::IDS.contains(&id.0) {
            return;
        }
        self.table.entry(id).or_default();
        self.touch(id);
        while self.table.len() > max_sessions.max(1) as usize
            && let Some((_, oldest)) = self.by_use.pop_first()
        {
            self.bytes -= self.table.remove(&oldest).map_or(0, |session| session.bytes());
            self.changed.insert(oldest);
        }
    }

    fn touch(&mut self, id: SessionId) -> Option<&mut Session> {
        let session = self.table.get_mut(&id)?;
        let now = self.by_use.last_key_value().map_or(0, |(used, _)| *used).saturating_add(1);
        self.by_use.remove(&std::mem::replace(&mut session.used, now));
        self.by_use.insert(now, id);
        self.changed.insert(id);
        Some(session)
    }

    pub(crate) fn look_up(&mut self, id: SessionId, sequence: u64) -> Lookup {
        let Some(session) = self.touch(id) else { return Lookup::Unknown };
        match session.answers.get(&sequence) {
            Some(answer) => Lookup::Repeat(answer.clone()),
            None if sequence <= session.floor => Lookup::Repeat(None),
            None => Lookup::New,
        }
    }

    pub(crate) fn record(&mut self, id: SessionId, sequence: u64, answer: Option<Bytes>) {
        let session = self.table.get_mut(&id).expect("the session was just looked up");
        self.bytes += answer.as_ref().map_or(0, Bytes::len);
        session.answers.insert(sequence, answer);
        if session.answers.len() > WINDOW
            && let Some((lowest, answer)) = session.answers.pop_first()
        {
            session.floor = lowest;
            self.bytes -= answer.map_or(0, |answer| answer.len());
        }
        if self.bytes > MAX_ANSWER_BYTES {
            self.shed_answers();
        }
    }

    /// Sheds a quarter at a time, so that the scan is rare.
    fn shed_answers(&mut self) {
        for id in self.by_use.values() {
            let session = self.table.get_mut(id).expect("both maps hold the same sessions");
            for answer in session.answers.values_mut() {
                if self.bytes <= MAX_ANSWER_BYTES / 4 * 3 {
                    return;
                }
                if let Some(answer) = answer.take() {
                    self.bytes -= answer.len();
                    self.changed.insert(*id);
                }
            }
        }
    }
}
