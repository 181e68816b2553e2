//! Where in the log the state machine is, so that a panic or a long wait can name its command.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::sync::{Arc, Mutex};

use raft_proto::Index;

use crate::sync::lock;

/// In place of a position: the command is a timer's.
const TIMER: u32 = u32::MAX;

/// A batch writes this as it hands out commands. It has its cache lines to itself.
#[derive(Debug, Default)]
#[repr(align(128))]
pub(crate) struct CurrentCommand {
    entry: AtomicU64,
    /// The position in the entry, from 1. It is 0 before a batch's first command and after its last.
    command: AtomicU32,
    /// The key of the timer that fired last.
    timer: Mutex<Arc<str>>,
}

impl CurrentCommand {
    pub(super) fn enter(&self, entry: Index) {
        self.entry.store(entry.0, Relaxed);
    }

    #[inline]
    pub(super) fn reach(&self, command: u32) {
        self.command.store(command, Relaxed);
    }

    pub(super) fn reach_timer(&self, key: Arc<str>) {
        *lock(&self.timer) = key;
        self.reach(TIMER);
    }

    /// The command that was last handed to the state machine, unless its batch has run out.
    pub(crate) fn describe(&self) -> Option<String> {
        let (entry, command) = (self.entry.load(Relaxed), self.command.load(Relaxed));
        match command {
            0 => None,
            TIMER => Some(format!("timer {:?} of entry {entry}", lock(&self.timer))),
            _ => Some(format!("command {command} of entry {entry}")),
        }
    }

    /// The same, with how to see what the command was. The log does not hold a timer's.
    pub(crate) fn describe_failed(&self) -> Option<String> {
        let is_logged = self.command.load(Relaxed) != TIMER;
        Some(self.describe()? + if is_logged { ", which `raftctl show` prints" } else { "" })
    }
}
