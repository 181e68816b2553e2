//! Hands committed commands to a state machine, and collects their outputs.

use std::fmt;
use std::sync::Arc;

use bytes::Bytes;
use raft_proto::{Entry, Index, Payload};

use super::CurrentCommand;
use crate::apply::{Lookup, Position, Sessions, StoreGuard};
use crate::bundle::{Header, Item};
use crate::{BoxError, Cause, Encoding, Error, SessionId, StateMachine, StopReason};

/// What a caller is told. Opening a session has no output. The box keeps the usual answer small.
pub(crate) type Answer<O> = Result<Option<O>, Box<Error>>;

/// Committed commands, to be applied in order. Repeats within a client session are left out.
///
/// It owns its contents, so it can be moved to another thread.
pub struct Batch<S: StateMachine> {
    entries: std::vec::IntoIter<Entry>,
    /// This run's mark on its own bundles.
    run: u64,
    cursor: Cursor,
    current: Arc<CurrentCommand>,
    /// A command has been handed out and not replied to.
    unanswered: bool,
    failure: Option<StopReason>,
    applied: Applied<S>,
}

/// A place within one entry.
#[derive(Default)]
struct Cursor {
    index: Index,
    bundle: Bytes,
    offset: usize,
    items: u32,
    /// How many of them have been read.
    position: u32,
    encoding: Encoding,
    /// Whether the callers are on this node.
    own: bool,
}

/// Proof that a whole [`Batch`] has been applied.
#[must_use = "`apply` must return it"]
pub struct Applied<S: StateMachine> {
    pub(crate) position: Position,
    pub(crate) sessions: Box<Sessions>,
    /// The number of each of this node's bundles, with the answers for its callers.
    pub(crate) answers: Vec<(u64, Vec<Answer<S::Output>>)>,
    pub(crate) commands: u64,
    /// A batch on another thread can outlive its state machine.
    _guard: Arc<StoreGuard>,
}

/// Takes the output of one command.
#[must_use = "every command needs a reply"]
pub struct Reply<'a, S: StateMachine> {
    batch: &'a mut Batch<S>,
    session: Option<(SessionId, u64)>,
}

impl<S: StateMachine> Batch<S> {
    pub(crate) fn new(
        entries: Vec<Entry>,
        position: Position,
        sessions: Box<Sessions>,
        run: u64,
        current: Arc<CurrentCommand>,
        _guard: Arc<StoreGuard>,
    ) -> Batch<S> {
        let applied = Applied { position, sessions, answers: Vec::new(), commands: 0, _guard };
        let (entries, cursor) = (entries.into_iter(), Cursor::default());
        Batch { entries, run, cursor, current, unanswered: false, failure: None, applied }
    }

    /// The next command, and the place for its output.
    #[inline(always)]
    pub fn next_command(&mut self) -> Option<(S::Command, Reply<'_, S>)> {
        if self.unanswered || self.failure.is_some() {
            return None;
        }
        match self.advance() {
            Ok(found) => {
                let (command, session) = found?;
                self.unanswered = true;
                Some((command, Reply { batch: self, session }))
            }
            Err(error) => {
                let (index, detail) = match self.cursor {
                    Cursor { index, position: 0, .. } => (index, error.to_string()),
                    Cursor { index, position, .. } => {
                        (index, format!("command {position} of entry {index}: {error}"))
                    }
                };
                self.failure = Some(StopReason::Undecodable { index, detail });
                None
            }
        }
    }

    /// Ends the batch. It fails if a command was left out, had no reply, or could not be decoded;
    /// a state machine on disk must then not commit.
    pub fn finish(mut self) -> Result<Applied<S>, BoxError> {
        if self.unanswered || self.next_command().is_some() {
            return Err("`apply` must take every command of its batch, and reply to each".into());
        }
        match self.failure {
            Some(failure) => Err(failure.into()),
            None => Ok(self.applied),
        }
    }

    #[inline(always)]
    #[expect(clippy::type_complexity)]
    fn advance(&mut self) -> Result<Option<(S::Command, Option<(SessionId, u64)>)>, BoxError> {
        loop {
            while self.cursor.position == self.cursor.items {
                self.current.reach(0);
                let Some(entry) = self.entries.next() else { return Ok(None) };
                self.enter(entry)?;
            }
            let cursor = &mut self.cursor;
            cursor.position += 1;
            self.current.reach(cursor.position);
            let mut rest = &cursor.bundle[cursor.offset..];
            let item = Item::take(&mut rest)?;
            cursor.offset = cursor.bundle.len() - rest.len();
            let sessions = &mut self.applied.sessions;
            let answer = match item {
                Item::OpenSession { id, max_sessions } => {
                    sessions.open(id, max_sessions);
                    Ok(None)
                }
                Item::Command { session, encoded } => {
                    match session.map_or(Lookup::New, |(id, number)| sessions.look_up(id, number)) {
                        Lookup::New => {
                            return Ok(Some((cursor.encoding.decode(encoded)?, session)));
                        }
                        Lookup::Unknown => Err(Error::NotApplied(Cause::UnknownSession).into()),
                        Lookup::Repeat(kept) => kept
                            .and_then(|bytes| Encoding::decode_tagged(&bytes).ok())
                            .map(Some)
                            .ok_or_else(|| Error::OutcomeUnknown(Cause::AnswerForgotten).into()),
                    }
                }
            };
            self.answer(answer);
        }
    }

    fn enter(&mut self, entry: Entry) -> Result<(), BoxError> {
        let index = entry.id.index;
        self.current.enter(index);
        self.cursor = Cursor { index, ..Cursor::default() };
        let Payload::Command(bundle) = entry.payload else { return Ok(()) };
        let mut rest = &bundle[..];
        let Header { id, encoding, items, .. } = Header::take(&mut rest)?;
        let own = id.run == self.run && items > 0;
        if own {
            let answers = Vec::with_capacity((items as usize).min(rest.len()));
            self.applied.answers.push((id.number, answers));
        }
        let offset = bundle.len() - rest.len();
        self.cursor = Cursor { index, bundle, offset, items, position: 0, encoding, own };
        Ok(())
    }

    #[inline]
    fn answer(&mut self, answer: Answer<S::Output>) {
        if self.cursor.own
            && let Some((_, answers)) = self.applied.answers.last_mut()
        {
            answers.push(answer);
        }
    }
}

impl<S: StateMachine> Reply<'_, S> {
    /// Records the output. The caller gets it once the whole batch is applied.
    #[inline]
    pub fn send(self, output: S::Output) {
        let batch = self.batch;
        if let Some((id, sequence)) = self.session {
            let kept = Encoding::remember::<S>(&output).ok().map(Bytes::from);
            batch.applied.sessions.record(id, sequence, kept);
        }
        batch.unanswered = false;
        batch.applied.commands += 1;
        batch.answer(Ok(Some(output)));
    }
}

impl<S: StateMachine> Applied<S> {
    /// The index of the batch's last entry. An entry can hold many commands, and replicas split
    /// the log into batches differently, so state and outputs must not depend on this.
    pub fn index(&self) -> Index {
        self.position.index
    }

    /// How this batch changes the bookmark: store each value under its key, and delete each key
    /// that has none. See [`StateMachine`].
    pub fn bookmark(&self) -> impl Iterator<Item = (u64, Option<Vec<u8>>)> {
        crate::apply::bookmark_changes(self.position, &self.sessions)
    }
}

impl<S: StateMachine> fmt::Debug for Batch<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Batch").field("through", &self.applied.index()).finish_non_exhaustive()
    }
}

impl<S: StateMachine> fmt::Debug for Applied<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Applied").field("through", &self.index()).finish_non_exhaustive()
    }
}

impl<S: StateMachine> fmt::Debug for Reply<'_, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Reply").finish_non_exhaustive()
    }
}
