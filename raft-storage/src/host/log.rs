//! The files of the open log: blocking appends, and the adding and dropping of segments.

use std::sync::Arc;

use raft_proto::{GroupId, NodeId, Replica};

use super::files::{self, segment_number, segment_path};
use super::parts::Parts;
use super::record::{Draft, Effect, Record};
use super::recovery::scan;
use crate::disk::Mode;
use crate::error::{Context, Result};
use crate::header::HOST_VERSION;
use crate::wal::inventory::Inventory;
use crate::wal::manifest::Manifest;
use crate::wal::segment::{self, Segment, SegmentHeader};
use crate::wal::settings::Settings;
use crate::wal::spares::Spares;
use crate::{Identity, StorageError};

/// The salt of a first segment whose first record has no state, as after the whole log is set aside.
const KNOWN_SALT: u64 = 1;

#[derive(Debug)]
pub(super) struct Log {
    pub(super) parts: Arc<Parts>,
    manifest: Manifest,
    /// The last segment, and where its records end.
    tail: Option<(Segment, u64)>,
    /// The length of the last segment's file.
    allocated: u64,
    buffer: Vec<u8>,
    spares: Spares,
    inventory: Option<Inventory>,
}

/// What the manifest says of a host that is in no cluster.
pub(super) fn new_owner(host: NodeId) -> Identity {
    Identity::new(Replica::new(host, 0))
}

impl Log {
    /// Recovers the log, or starts one for `owner`.
    pub(super) fn open(settings: &Settings, owner: Identity) -> Result<Log> {
        let (disk, dir) = (&*settings.disk, &*settings.dir);
        let mode = if settings.read_only { Mode::Read } else { Mode::Write };
        let names = disk.list(dir).doing("list", dir)?;
        if mode != Mode::Read && !files::was_used(&names) {
            Manifest::create(disk, dir, HOST_VERSION, Some(owner))?;
        }
        let manifest = Manifest::open(disk, dir, HOST_VERSION, mode)?;
        let found = manifest.extent.owner.unwrap_or(owner).replica.id;
        if found != owner.replica.id {
            return Err(StorageError::wrong_node(found, owner.replica.id));
        }
        let (catalog, tail) = scan(settings, manifest.extent, &names, mode)?;
        let mut log = Log {
            parts: Arc::new(Parts::new(settings.clone(), catalog)),
            manifest,
            allocated: tail.as_ref().map_or(0, |(_, end)| *end),
            tail,
            buffer: Vec::new(),
            spares: Spares::default(),
            inventory: None,
        };
        if let Some((segment, _)) = &log.tail {
            log.parts.keep_open(segment.header.number, segment.file.clone());
        }
        if mode != Mode::Read {
            log.repair(&names)?;
            log.take_inventory()?;
        }
        Ok(log)
    }

    /// Makes durable what recovery read, and removes what it did not accept.
    fn repair(&mut self, names: &[String]) -> Result<()> {
        let (Settings { disk, dir, .. }, extent) =
            (&self.parts.settings, &mut self.manifest.extent);
        if let Some((segment, end)) = &self.tail {
            segment.repair(extent.synced, *end)?;
            extent.synced = *end;
        }
        let live = extent.first..extent.end;
        disk.sync_dir(dir).doing("sync", dir)?;
        self.manifest.sync()?;
        let dead =
            names.iter().filter_map(|name| segment_number(name)).filter(|n| !live.contains(n));
        segment::remove(&**disk, dead.map(|number| segment_path(dir, number)))
    }

    fn take_inventory(&mut self) -> Result<()> {
        let Settings { disk, dir, .. } = &self.parts.settings;
        let Some(mut inventory) = Inventory::new(disk, dir)? else { return Ok(()) };
        for number in self.manifest.extent.first..self.manifest.extent.end {
            inventory.add_segment(number, segment_path(dir, number))?;
        }
        if let Some((segment, end)) = &self.tail {
            inventory.sample(segment, *end)?;
        }
        self.inventory = Some(inventory);
        Ok(())
    }

    /// The host, with the cluster that its replica of the directory was last known to be in.
    pub(super) fn owner(&self) -> Option<Identity> {
        self.manifest.extent.owner
    }

    pub(super) fn last_segment(&self) -> Option<u64> {
        self.tail.as_ref().map(|(segment, _)| segment.header.number)
    }

    /// Checks that a restart would find the log.
    pub(super) fn check(&mut self) -> Result<()> {
        let Some(inventory) = &mut self.inventory else { return Ok(()) };
        inventory.check_log()?;
        self.manifest.check()?;
        self.tail.as_ref().map_or(Ok(()), |(segment, end)| inventory.sample(segment, *end))
    }

    /// Appends and syncs one record. The caller applies it to the catalog. If the disk has no room,
    /// nothing has changed, and it returns `None`.
    pub(super) fn append(&mut self, draft: Draft, is_full: bool) -> Result<Option<Record>> {
        let limit = self.parts.settings.segment_bytes;
        let incarnation = draft.states().next().map(|state| state.identity.replica.incarnation.0);
        let is_spent = |(tail, end): &(Segment, u64)| {
            let overflows = *end > tail.start && end + draft.size() > limit;
            overflows || (tail.header.salt == KNOWN_SALT && incarnation.is_some())
        };
        if self.tail.as_ref().is_none_or(is_spent) {
            match self.start_segment(incarnation.unwrap_or(0)) {
                // The last segment grows meanwhile, and the next write tries again.
                Err(error) if error.lacks_descriptors() && self.tail.is_some() => {}
                Err(error) if error.lacks_room() => return Ok(None),
                started => started?,
            }
        }
        let (segment, end) = self.tail.as_mut().expect("a segment was just started");
        let record = draft.encode(segment, *end, &mut self.buffer)?;
        if !is_full {
            let zeros = segment::zeros_after(*end..record.end, self.allocated, limit);
            self.buffer.resize(self.buffer.len() + zeros, 0);
        }
        match segment.file.write_at(*end, &self.buffer).doing("write", &segment.path) {
            Err(error) if error.lacks_room() => {
                // What did fit must not turn up behind a shorter record.
                self.allocated = *end;
                return segment.repair(*end, *end).map(|()| None);
            }
            written => written?,
        }
        segment.file.sync().doing("sync", &segment.path)?;
        self.allocated = self.allocated.max(*end + self.buffer.len() as u64);
        if self.buffer.capacity() > segment::MAX_BUFFER {
            self.buffer = Vec::new();
        }
        (*end, self.manifest.extent.synced) = (record.end, record.end);
        self.note_owner(&record);
        self.manifest.note()?;
        // Nothing is acknowledged that went to a deleted file.
        if let Some(inventory) = &mut self.inventory {
            inventory.grown(record.end);
            inventory.check_tail()?;
        }
        Ok(Some(record))
    }

    fn note_owner(&mut self, record: &Record) {
        let Some(owner) = &mut self.manifest.extent.owner else { return };
        for (row, state) in record.parts.iter().filter(|(row, _)| row.group == GroupId::DIRECTORY) {
            if let Some(state) = state {
                (owner.cluster, owner.parent) = (state.identity.cluster, state.identity.parent);
            } else if row.effect == Effect::Removal {
                (owner.cluster, owner.parent) = (None, None);
            }
        }
    }

    /// `random` goes into the salt. It must be unknown to the authors of commands.
    pub(super) fn start_segment(&mut self, random: u64) -> Result<()> {
        let number = self.manifest.extent.end;
        let (salt, previous_end) =
            self.tail.as_ref().map_or((0, 0), |(it, end)| (it.header.salt, *end));
        let header = SegmentHeader { number, salt: salt.wrapping_add(random | 1), previous_end };
        // If the directory was replaced, a file with the new segment's name is someone else's.
        if let Some(inventory) = &self.inventory {
            inventory.check_log()?;
        }
        let settings = &self.parts.settings;
        let segment = files::create_segment(settings, &mut self.spares, &settings.dir, header)?;
        let (start, allocated) = (segment.start, segment.allocated()?);
        (self.manifest.extent.end, self.manifest.extent.synced) = (number + 1, segment.start);
        // The manifest may name the segment now, so this must not pass for a fault to wait out.
        self.manifest.sync().map_err(StorageError::other)?;
        if let Some(inventory) = &mut self.inventory {
            inventory.add_segment(number, segment.path.clone())?;
            inventory.grown(segment.start);
            inventory.sample(&segment, segment.start)?;
        }
        self.parts.keep_open(number, segment.file.clone());
        (self.tail, self.allocated) = (Some((segment, start)), allocated);
        Ok(())
    }

    /// Drops the segments before the first that has a live part, and says whether there were any.
    ///
    /// They go strictly oldest first. So a removal or a truncation stays in the log for as long as
    /// anything that it replaced does, and never needs to be copied.
    pub(super) fn drop_dead_segments(&mut self) -> Result<bool> {
        let (first, needed) = (self.manifest.extent.first, self.parts.catalog().oldest_needed());
        let Some(needed) = needed.or(self.last_segment()).filter(|needed| *needed > first) else {
            return Ok(false);
        };
        self.manifest.extent.first = needed;
        self.manifest.sync()?;
        self.parts.forget_segments_before(needed);
        if let Some(inventory) = &mut self.inventory {
            inventory.forget_segments_before(needed);
        }
        let settings = &self.parts.settings;
        let paths = (first..needed).map(|number| segment_path(&settings.dir, number));
        let in_use = self.parts.catalog().live_bytes() / settings.segment_bytes.max(1);
        self.spares.add(settings, paths, in_use).map(|()| true)
    }

    /// Returns once the dropped segments have given their room back.
    pub(super) fn wait_for_deletions(&mut self) -> Result<()> {
        self.spares.delete_all(&self.parts.settings)
    }

    pub(super) fn close(&mut self) -> Result<()> {
        if !self.parts.settings.read_only {
            self.manifest.sync()?;
        }
        self.spares.delete_all(&self.parts.settings)
    }
}
