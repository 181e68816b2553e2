//! The one writer. In each step it appends one record, with one sync.
//!
//! The record holds the writes that are waiting, and before them a bounded share of *cleaning*:
//! copies of the oldest segment's live parts. A copy is of a part that is live at that point of the
//! log, so it changes only where the part is. Once a segment has no live part it is dropped.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use super::log::Log;
use super::queue::{Calls, End, Queue, WriteCall};
use super::record::{Draft, ROW_BYTES, Record};
use super::reserve::{Purpose, Reserve};
use super::snapshots::SnapshotDirs;
use crate::disk::lock;
use crate::error::Result;

/// A record holds its oldest write, and this much of others.
const RECORD_BYTES: u64 = 1 << 20;
/// Cleaning copies this much in a step, and as much again as the step writes, so that it keeps up.
const CLEANING_BYTES: u64 = 256 << 10;
/// How often the writer looks for room, or for a descriptor, while it lacks one.
const RETRY_INTERVAL: Duration = Duration::from_millis(100);

/// What the writer shows of the disk.
#[derive(Debug)]
pub(super) struct DiskHealth {
    is_simulated: bool,
    is_full: AtomicBool,
    busy_since: Mutex<Option<Instant>>,
}

#[derive(Debug)]
pub(super) struct Writer {
    log: Log,
    /// There is none if the log is only read.
    reserve: Option<Reserve>,
    /// If not, a write fails once it is plain that it has no room.
    waits_for_room: bool,
    snapshots: Arc<SnapshotDirs>,
    pub(super) queue: Arc<Queue>,
    pub(super) health: Arc<DiskHealth>,
    waiting: Calls,
    /// The writes of this step. They stay here so that a failure is known before they hear of it.
    chosen: Vec<WriteCall>,
}

impl DiskHealth {
    pub(super) fn is_full(&self) -> bool {
        self.is_full.load(Ordering::Relaxed)
    }

    pub(super) fn busy_for(&self) -> Duration {
        lock(&self.busy_since)
            .map_or(Duration::ZERO, |since| self.now().saturating_duration_since(since))
    }

    fn now(&self) -> Instant {
        if self.is_simulated { tokio::time::Instant::now().into_std() } else { Instant::now() }
    }

    fn set_busy(&self, is_busy: bool) {
        *lock(&self.busy_since) = is_busy.then(|| self.now());
    }
}

impl Writer {
    pub(super) fn new(
        log: Log,
        snapshots: Arc<SnapshotDirs>,
        waits_for_room: bool,
    ) -> Result<Writer> {
        let (settings, largest) =
            (&log.parts.settings, log.parts.catalog().largest_segment_bytes());
        let reserve =
            (!settings.read_only).then(|| Reserve::open(settings, largest)).transpose()?;
        let health = Arc::new(DiskHealth {
            is_simulated: settings.inline,
            is_full: reserve.as_ref().is_some_and(Reserve::is_full).into(),
            busy_since: Mutex::default(),
        });
        let (queue, waiting, chosen) = Default::default();
        Ok(Writer { log, reserve, waits_for_room, snapshots, queue, health, waiting, chosen })
    }

    /// Runs until the queue ends. It blocks, unless the disk is simulated.
    pub(super) async fn run(mut self) -> Result<()> {
        let mut reserve = self.reserve.take();
        let mut has_moved = true;
        loop {
            let is_full = reserve.as_ref().is_some_and(Reserve::is_full);
            self.health.is_full.store(is_full, Ordering::Relaxed);
            let cleans = reserve.as_ref().is_some_and(|reserve| self.should_clean(reserve, false));
            let has_work = cleans || !self.waiting.writes.is_empty();
            if !has_work && !is_full {
                self.queue.ready().await;
            } else if !has_work || !has_moved {
                let _ = tokio::time::timeout(RETRY_INTERVAL, self.queue.ready()).await;
            } else if self.health.is_simulated {
                tokio::task::yield_now().await;
            }

            self.health.set_busy(true);
            if let Some(pause) = self.log.parts.settings.disk.pause() {
                pause.await;
            }
            match self.queue.take(&mut self.waiting) {
                Some(End::Closed) => return self.close(reserve),
                Some(_) => return Ok(()),
                None => {}
            }
            let step = self.answer_checks().and_then(|()| match &mut reserve {
                Some(reserve) => self.step(reserve),
                None => Ok(false),
            });
            self.health.set_busy(false);
            if let (Ok(has_moved), Some(reserve)) = (&step, &reserve) {
                self.give_up_writes(reserve, *has_moved);
            }
            match step {
                Ok(moved) => has_moved = moved,
                Err(error) => drop(self.queue.end(End::Failed(error.to_string()))),
            }
        }
    }

    /// A host that could not start for lack of room must not keep what little there was.
    fn close(&mut self, reserve: Option<Reserve>) -> Result<()> {
        let is_empty = self.log.parts.catalog().groups().next().is_none();
        if let Some(mut reserve) = reserve.filter(|reserve| is_empty && reserve.is_full()) {
            reserve.give_up()?;
        }
        self.log.close()
    }

    /// Fails the writes that are not to wait for room. One whose caller has gone would keep its group
    /// claimed, and so from being removed, which may be the only way to get room.
    fn give_up_writes(&mut self, reserve: &Reserve, has_moved: bool) {
        let is_impatient = |call: &WriteCall| !self.waits_for_room || call.holds_up_a_start();
        let gives_up = |call: &mut WriteCall| {
            reserve.is_full() && (call.is_abandoned() || (!has_moved && is_impatient(call)))
        };
        for WriteCall { group, write, size, reply, .. } in
            self.waiting.writes.extract_if(.., gives_up)
        {
            if let Some(last) = write.snapshot.and(write.state).and_then(|state| state.snapshot) {
                self.snapshots.withdraw(group, last);
            }
            reply.fail(reserve.refusal(size));
        }
    }

    fn answer_checks(&mut self) -> Result<()> {
        if !self.waiting.checks.is_empty() {
            self.log.check()?;
            self.snapshots.check_some();
            self.waiting.checks.drain(..).for_each(|reply| reply.succeed());
        }
        Ok(())
    }

    /// Says whether it got anywhere. If not, it lacks room or a descriptor.
    fn step(&mut self, reserve: &mut Reserve) -> Result<bool> {
        let segment_bytes = self.log.parts.settings.segment_bytes;
        if reserve.is_full() {
            self.log.wait_for_deletions()?;
        }
        reserve.gather(self.waiting.writes.iter().map(|call| call.size).max().unwrap_or(0))?;
        let limit = RECORD_BYTES.min(segment_bytes.max(4 << 10));
        self.chosen = self.waiting.choose(limit, |purpose| reserve.room_for(purpose));
        let bytes: u64 = self.chosen.iter().map(|call| call.size).sum();

        let was_full = reserve.is_full();
        let mut draft = Draft::default();
        let mut has_moved = false;
        if self.should_clean(reserve, self.chosen.is_empty()) {
            let wanted = CLEANING_BYTES.min(segment_bytes / 4) + bytes.min(RECORD_BYTES * 8);
            let room = reserve.room_for(Purpose::Cleaning).saturating_sub(bytes + ROW_BYTES);
            match self.clean(&mut draft, reserve, wanted, room) {
                Ok(moved) => has_moved = moved,
                Err(error) if error.lacks_descriptors() => {}
                Err(error) if error.lacks_room() => reserve.on_full(),
                Err(error) => return Err(error),
            }
        }
        for call in &self.chosen {
            call.write.add_to(&mut draft, call.group);
        }

        // Writes that were chosen before the disk was known to be full are chosen again.
        if !draft.is_empty() && reserve.is_full() == was_full {
            reserve.release(draft.size())?;
            match self.log.append(draft, was_full)? {
                Some(record) => {
                    reserve.cover(record.end);
                    self.apply(&record);
                    has_moved = true;
                }
                None => reserve.on_full(),
            }
        }
        self.waiting.put_back(&mut self.chosen);
        if reserve.is_full() && !was_full {
            return Ok(true);
        }
        has_moved |= self.log.drop_dead_segments()?;
        if reserve.is_full() {
            self.log.wait_for_deletions()?;
        }
        // The disk stays full for as long as a write lacks room.
        if !was_full || self.waiting.all_fit(|purpose| reserve.room_for(purpose)) {
            reserve.settle()?;
        }
        Ok(has_moved)
    }

    /// On a full disk a smaller gain will do, and a tiny one if every waiting write `is_stuck`.
    fn should_clean(&self, reserve: &Reserve, is_stuck: bool) -> bool {
        let catalog = self.log.parts.catalog();
        let (live, dead) = (catalog.live_bytes(), catalog.dead_bytes());
        match reserve.is_full() {
            false => dead > live + self.log.parts.settings.segment_bytes,
            true if is_stuck && !self.waiting.writes.is_empty() => dead > reserve.least_gain(),
            true => dead > reserve.least_gain().max(live / 16),
        }
    }

    /// Adds about `wanted` bytes of copies to `draft`, and never more than `room`. Says whether it
    /// has started a segment instead, which it must before it can clean the last.
    fn clean(
        &mut self,
        draft: &mut Draft,
        reserve: &mut Reserve,
        wanted: u64,
        room: u64,
    ) -> Result<bool> {
        let parts = self.log.parts.clone();
        let last = self.log.last_segment();
        let Some(oldest) = parts.catalog().oldest_needed().or(last) else { return Ok(false) };
        if Some(oldest) == last {
            // Earlier segments have no live parts, and dropping them may be enough.
            if self.log.drop_dead_segments()? {
                return Ok(true);
            }
            reserve.release(0)?;
            return self.log.start_segment(0).map(|()| true);
        }
        let mut bytes = 0;
        let fits = |size| {
            let is_wanted = bytes <= wanted;
            bytes += size;
            is_wanted && bytes <= room
        };
        let live = parts.catalog().next_to_copy(oldest, fits);
        for (group, effect, place) in live {
            // A damaged part is copied with a mark, or its group would seem whole or be missed.
            let (bytes, is_damaged) = parts.read(place)?;
            draft.add(group, effect, &bytes, is_damaged);
        }
        Ok(false)
    }

    /// Makes a synced record visible, and answers the writes in it.
    fn apply(&mut self, record: &Record) {
        let changes_snapshot =
            |call: &&WriteCall| call.write.removes || call.write.snapshot.is_some();
        let named = |call: &WriteCall| call.write.state.and_then(|state| state.snapshot);
        for call in self.chosen.iter().filter(changes_snapshot) {
            self.snapshots.before_change(call.group, named(call));
        }
        self.log.parts.catalog().apply(record);
        for call in self.chosen.iter().filter(changes_snapshot) {
            self.snapshots.after_change(call.group);
        }
        self.chosen.drain(..).for_each(|call| call.reply.succeed());
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        self.log.parts.close(self.queue.end(End::Failed("its writer has ended".into())));
        self.log.parts.close_before(u64::MAX);
    }
}
