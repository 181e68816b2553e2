//! The two ends of a proposal's answer.

use tokio::sync::oneshot;

use super::line::Queued;
use crate::Error;
use crate::machine::Answer;

/// The box keeps the usual outcome small.
pub(crate) type Outcome<T> = Result<T, Box<Error>>;

/// Where the answers to a call's items go.
pub(crate) enum Caller<O> {
    Command(oneshot::Sender<Outcome<O>>),
    /// With its number of commands.
    Batch(u32, oneshot::Sender<Outcome<Vec<O>>>),
    Session(oneshot::Sender<Outcome<()>>),
}

/// What a caller holds until it is answered.
pub(crate) struct Ticket<T> {
    pub(crate) answer: oneshot::Receiver<Outcome<T>>,
    /// Present if the call found no room, and had to join the line.
    pub(crate) queued: Option<Queued>,
}

impl<T> Ticket<T> {
    /// For a call that has nothing to propose.
    pub(crate) fn answered(output: T) -> Ticket<T> {
        let (reply, answer) = oneshot::channel();
        let _ = reply.send(Ok(output));
        Ticket { answer, queued: None }
    }
}

impl<O> Caller<O> {
    /// How many items the call has in its bundle.
    #[inline]
    pub(super) fn items(&self) -> u32 {
        match self {
            Caller::Batch(commands, _) => *commands,
            Caller::Command(_) | Caller::Session(_) => 1,
        }
    }

    /// Takes this call's part from the answers to its bundle. The caller may have gone.
    #[inline]
    pub(super) fn answer(self, answers: &mut impl Iterator<Item = Answer<O>>) {
        let mut next = || answers.next().expect("every item has an answer");
        let output = |answer: Answer<O>| answer.map(|it| it.expect("a command has an output"));
        match self {
            Caller::Command(caller) => drop(caller.send(output(next()))),
            Caller::Session(caller) => drop(caller.send(next().map(drop))),
            Caller::Batch(commands, caller) => {
                let applied = |_| output(next()).expect("only a session can refuse a command");
                drop(caller.send(Ok((0..commands).map(applied).collect())));
            }
        }
    }

    pub(super) fn fail(self, error: Error) {
        match self {
            Caller::Command(caller) => drop(caller.send(Err(error.into()))),
            Caller::Session(caller) => drop(caller.send(Err(error.into()))),
            Caller::Batch(_, caller) => drop(caller.send(Err(error.into()))),
        }
    }
}
