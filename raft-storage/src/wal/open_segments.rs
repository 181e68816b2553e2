//! Keeps a few full segments open, so that reading them needs no new file descriptor.

use std::collections::VecDeque;

use super::segment::Segment;
use super::settings::Settings;
use crate::disk::Mode;
use crate::error::Result;

/// Enough for a follower that lags by 256 MiB, and a small part of a limit of 1,024 open files.
const MAX_OPEN: usize = 16;

/// The one used longest ago comes first.
#[derive(Debug, Default)]
pub(super) struct OpenSegments(VecDeque<Segment>);

impl OpenSegments {
    pub(super) fn keep(&mut self, segment: Segment) {
        self.make_room();
        self.0.push_back(segment);
    }

    pub(super) fn get(&mut self, settings: &Settings, number: u64) -> Result<&Segment> {
        let held = self.0.iter().position(|segment| segment.header.number == number);
        let segment = match held.and_then(|at| self.0.remove(at)) {
            Some(segment) => segment,
            None => {
                // Closing first frees a descriptor for the next.
                self.make_room();
                Segment::open(&*settings.disk, &settings.dir, number, Mode::Read)?
            }
        };
        self.0.push_back(segment);
        Ok(self.0.back().expect("it was just added"))
    }

    pub(super) fn close_before(&mut self, number: u64) {
        self.0.retain(|segment| segment.header.number >= number);
    }

    fn make_room(&mut self) {
        if self.0.len() == MAX_OPEN {
            self.0.pop_front();
        }
    }
}
