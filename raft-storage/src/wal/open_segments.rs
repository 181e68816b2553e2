//! Keeps a few full segments open, so that reading them needs no new file descriptor.

use std::collections::VecDeque;

use crate::error::Result;

/// Enough for a follower that lags by 256 MiB, and a small part of a limit of 1,024 open files.
const MAX_OPEN: usize = 16;

/// Each with its number. The one used longest ago comes first.
#[derive(Debug)]
pub(crate) struct OpenSegments<T>(VecDeque<(u64, T)>);

impl<T> Default for OpenSegments<T> {
    fn default() -> Self {
        OpenSegments(VecDeque::new())
    }
}

impl<T> OpenSegments<T> {
    pub(crate) fn keep(&mut self, number: u64, segment: T) {
        self.make_room();
        self.0.push_back((number, segment));
    }

    pub(crate) fn get(&mut self, number: u64, open: impl FnOnce() -> Result<T>) -> Result<&T> {
        let held = self.0.iter().position(|(other, _)| *other == number);
        let segment = match held.and_then(|at| self.0.remove(at)) {
            Some(segment) => segment,
            None => {
                // Closing first frees a descriptor for the next.
                self.make_room();
                (number, open()?)
            }
        };
        self.0.push_back(segment);
        Ok(&self.0.back().expect("it was just added").1)
    }

    pub(crate) fn close_before(&mut self, number: u64) {
        self.0.retain(|(other, _)| *other >= number);
    }

    fn make_room(&mut self) {
        if self.0.len() == MAX_OPEN {
            self.0.pop_front();
        }
    }
}
