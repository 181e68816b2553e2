//! Outgoing messages, and the promises among them that wait for the disk.
//!
//! A vote or an acknowledgement is a *promise*: the sender must still know of it after a crash
//! (thesis §3.8). So it waits here for the write that makes it true. That is the write under way,
//! or else the next one. Most other messages leave at once.
//!
//! # Why it is safe
//!
//! The driver never sees a promise before its write is durable, so it cannot send one early.
//! Dropping a promise is always safe, since the network might have lost it anyway.

use std::mem;

use crate::{Envelope, Message, Replica, Term};

/// More promises than this only pile up behind a hung disk. They are dropped: peers ask again.
const MAX_HELD: usize = 1024;

#[derive(Debug)]
pub(crate) struct Outbox {
    me: Replica,
    term: Term,
    pub(crate) ready: Vec<Envelope>,
    /// Released by the write that is under way.
    after_this_write: Vec<Envelope>,
    /// Released by the write that has yet to start.
    after_next_write: Vec<Envelope>,
}

/// The write that a promise depends on.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Wait {
    None,
    ThisWrite,
    NextWrite,
}

impl Outbox {
    pub(crate) fn new(me: Replica, term: Term) -> Outbox {
        Outbox { me, term, ready: vec![], after_this_write: vec![], after_next_write: vec![] }
    }

    /// Promises of an earlier term are dropped: what they vouch for may be overwritten.
    pub(crate) fn enter_term(&mut self, term: Term) {
        self.term = term;
        self.after_this_write.clear();
        self.after_next_write.clear();
    }

    pub(crate) fn send(&mut self, to: Replica, message: Message) {
        self.send_in(self.term, to, message);
    }

    pub(crate) fn send_in(&mut self, term: Term, to: Replica, message: Message) {
        self.ready.push(Envelope { from: self.me, to, term, message });
    }

    pub(crate) fn send_after(&mut self, wait: Wait, to: Replica, message: Message) {
        let queue = match wait {
            Wait::None => return self.send(to, message),
            Wait::ThisWrite => &mut self.after_this_write,
            Wait::NextWrite => &mut self.after_next_write,
        };
        if let (Some(Message::Appended { through: held }), Message::Appended { through }) =
            (queue.last_mut().map(|held| &mut held.message), &message)
        {
            *held = (*held).max(*through);
        } else if queue.len() < MAX_HELD {
            queue.push(Envelope { from: self.me, to, term: self.term, message });
        }
    }

    pub(crate) fn shrink_to_fit(&mut self) {
        self.after_this_write.shrink_to_fit();
        self.after_next_write.shrink_to_fit();
    }

    pub(crate) fn start_write(&mut self) {
        mem::swap(&mut self.after_this_write, &mut self.after_next_write);
    }

    pub(crate) fn finish_write(&mut self) {
        self.ready.append(&mut self.after_this_write);
    }
}
