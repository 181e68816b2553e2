//! Hands committed commands to a state machine, and collects their outputs.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use bytes::Bytes;
use raft_proto::{Entry, Index, Payload};

use super::{Context, CurrentCommand};
use crate::apply::{Bookmark, Lookup, Position, StoreGuard, Watchers};
use crate::attributes;
use crate::bundle::{Header, Item};
use crate::{BoxError, Cause, Encoding, Error, SessionId, StateMachine, StopReason};

/// What a caller is told. Opening a session has no output. The box keeps the usual answer small.
pub(crate) type Answer<O> = Result<Option<O>, Box<Error>>;

/// Committed commands, to be applied in order. Repeats within a client session are left out, and
/// the commands of timers that fall due are put in.
///
/// It owns its contents, so it can be moved to another thread.
pub struct Batch<S: StateMachine> {
    entries: std::vec::IntoIter<Entry>,
    /// This run's mark on its own bundles.
    run: u64,
    /// The application version that this node declares.
    declared: u32,
    cursor: Cursor,
    /// While an entry's timers fire, its cursor waits here. The empty one in its place has no
    /// callers, so the timers' outputs are dropped.
    after_timers: Option<Cursor>,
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
    pub(crate) bookmark: Box<Bookmark>,
    pub(crate) watchers: Watchers<S>,
    /// The state machine has asked for the time.
    pub(crate) time_read: AtomicBool,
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
        applied: Applied<S>,
        run: u64,
        declared: u32,
        current: Arc<CurrentCommand>,
    ) -> Batch<S> {
        Batch {
            entries: entries.into_iter(),
            run,
            declared,
            cursor: Cursor::default(),
            after_timers: None,
            current,
            unanswered: false,
            failure: None,
            applied,
        }
    }

    /// Lets the watchers see the state between two commands.
    #[inline]
    pub(super) fn show(&mut self, state: &S) {
        self.applied.watchers.after_command(state, self.applied.commands);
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
                let index = self.cursor.index;
                let detail = match self.current.describe() {
                    Some(command) => format!("{command}: {error}"),
                    None => error.to_string(),
                };
                self.failure = Some(match error.downcast::<StopReason>() {
                    Ok(reason) => *reason,
                    Err(_) => StopReason::Undecodable { index, detail },
                });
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
                if self.after_timers.is_some() {
                    match self.fire_timer()? {
                        Some(command) => return Ok(Some((command, None))),
                        None => continue,
                    }
                }
                let Some(entry) = self.entries.next() else { return Ok(None) };
                self.enter(entry)?;
            }
            let cursor = &mut self.cursor;
            cursor.position += 1;
            self.current.reach(cursor.position);
            let mut rest = &cursor.bundle[cursor.offset..];
            let item = Item::take(&mut rest)?;
            cursor.offset = cursor.bundle.len() - rest.len();
            let sessions = &mut self.applied.bookmark.sessions;
            let answer = match item {
                Item::OpenSession { id, max_sessions } => {
                    sessions.open(id, max_sessions);
                    Ok(None)
                }
                Item::CancelTimer { key } => {
                    self.applied.bookmark.timers.cancel(key);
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

    /// The command of the next timer that is due. After the last, the entry's own commands follow.
    #[cold]
    fn fire_timer(&mut self) -> Result<Option<S::Command>, BoxError> {
        let Some((key, command)) = self.applied.bookmark.timers.fire() else {
            self.cursor = self.after_timers.take().expect("timers were firing");
            return Ok(None);
        };
        self.current.reach_timer(key);
        Encoding::decode_tagged(&command).map(Some)
    }

    fn enter(&mut self, entry: Entry) -> Result<(), BoxError> {
        let index = entry.id.index;
        self.current.enter(index);
        self.cursor = Cursor { index, ..Cursor::default() };
        let bundle = match entry.payload {
            Payload::Command(bundle) => bundle,
            Payload::Membership(membership) => {
                let version = attributes::app_version(&membership, None);
                return Ok(self.applied.bookmark.reach_version(version, self.declared)?);
            }
            _ => return Ok(()),
        };
        let mut rest = &bundle[..];
        let Header { id, encoding, items, stamp, .. } = Header::take(&mut rest)?;
        let own = id.run == self.run && items > 0;
        if own {
            let answers = Vec::with_capacity((items as usize).min(rest.len()));
            self.applied.answers.push((id.number, answers));
        }
        let offset = bundle.len() - rest.len();
        let cursor = Cursor { index, bundle, offset, items, position: 0, encoding, own };
        match stamp {
            Some(stamp) => {
                self.applied.bookmark.timers.pass(stamp);
                self.after_timers = Some(cursor);
            }
            None => self.cursor = cursor,
        }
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
    /// The cluster's time, timers and version, as of this command.
    #[inline]
    pub fn context(&mut self) -> Context<'_, S> {
        let Batch { applied, failure, .. } = self.batch;
        Context::new(&mut applied.bookmark, &applied.time_read, failure)
    }

    /// Records the output. The caller gets it once the whole batch is applied.
    #[inline]
    pub fn send(self, output: S::Output) {
        let batch = self.batch;
        if let Some((id, sequence)) = self.session {
            let kept = Encoding::remember::<S>(&output).ok().map(Bytes::from);
            batch.applied.bookmark.sessions.record(id, sequence, kept);
        }
        batch.unanswered = false;
        batch.applied.commands += 1;
        batch.answer(Ok(Some(output)));
    }
}

impl<S: StateMachine> Applied<S> {
    /// What a batch that ends at `position` starts with. It gives all of it back.
    pub(crate) fn new(
        position: Position,
        bookmark: Box<Bookmark>,
        watchers: Watchers<S>,
        _guard: Arc<StoreGuard>,
    ) -> Applied<S> {
        let (time_read, answers) = (false.into(), Vec::new());
        Applied { position, bookmark, watchers, time_read, answers, commands: 0, _guard }
    }

    /// The index of the batch's last entry. An entry can hold many commands, and replicas split
    /// the log into batches differently, so state and outputs must not depend on this.
    pub fn index(&self) -> Index {
        self.position.index
    }

    /// How this batch changes the bookmark: store each value under its key, and delete each key
    /// that has none. See [`StateMachine`].
    pub fn bookmark(&self) -> impl Iterator<Item = (u64, Option<Vec<u8>>)> {
        self.bookmark.changes(self.position)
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
