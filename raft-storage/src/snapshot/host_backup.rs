//! A host's backup: the list of the cluster's groups, and snapshots of some, in one file.
//!
//! The file is a header, the snapshot files one after another, a table, and a trailer.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use raft_proto::{ClusterId, GroupId, NodeId, codec};
use serde::{Deserialize, Serialize};

use super::file::{SYNC_BYTES, SnapshotFile};
use crate::StorageError;
use crate::disk::{Disk, File, Mode, NewFile, OsDisk};
use crate::error::{Context, Result, undecodable};
use crate::header::{self, HOST_VERSION, Magic, checksum, word};

const MAGIC: &Magic = b"RAFTBACK";
/// The table's offset, and a checksum of the table and that offset.
const TRAILER_BYTES: u64 = 12;
/// Enough for twenty million groups.
const MAX_TABLE_BYTES: u64 = 1 << 30;

/// The groups of a cluster of hosts.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct GroupList {
    /// The hosts' cluster.
    pub cluster: ClusterId,
    /// Of two lists of one cluster, the later has the higher revision.
    pub revision: u64,
    /// The groups that exist.
    pub groups: BTreeMap<GroupId, ListedGroup>,
    /// The ids that must not be used again.
    pub deleted: BTreeSet<GroupId>,
}

/// One group in a [`GroupList`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ListedGroup {
    /// The group's own cluster.
    pub cluster: ClusterId,
    /// How many replicas it is to have.
    pub replicas: usize,
    /// Its import has not finished, so it may have no state anywhere.
    pub is_importing: bool,
}

/// Where each group's snapshot starts, and its size.
type Places = BTreeMap<GroupId, (u64, u64)>;

/// Writes a host's backup. Dropped unfinished, it leaves no file. Its calls block.
#[derive(Debug)]
pub struct HostBackupWriter {
    out: NewFile,
    size: u64,
    places: Places,
}

/// An open backup of a host.
#[derive(Debug)]
pub struct HostBackup {
    file: Arc<dyn File>,
    path: PathBuf,
    host: NodeId,
    list: GroupList,
    places: Places,
}

impl HostBackupWriter {
    /// Starts the backup of this host. Nothing may be at `path`.
    pub fn create(path: &Path, host: NodeId) -> Result<HostBackupWriter> {
        let mut writer =
            HostBackupWriter { out: NewFile::create(path)?, size: 0, places: Places::new() };
        writer.append(&header::encode_as(MAGIC, HOST_VERSION, &host)).map(|()| writer)
    }

    fn append(&mut self, bytes: &[u8]) -> Result<()> {
        let (NewFile { file, path, .. }, end) = (&self.out, self.size + bytes.len() as u64);
        file.write_at(self.size, bytes).doing("write", path)?;
        if end / SYNC_BYTES > self.size / SYNC_BYTES {
            file.sync().doing("write", path)?;
        }
        self.size = end;
        Ok(())
    }

    /// Copies a group's snapshot, and checks the copy.
    pub fn add(&mut self, group: GroupId, snapshot: &SnapshotFile) -> Result<()> {
        let (start, size) = (self.size, snapshot.id().size);
        for offset in (0..size).step_by(SYNC_BYTES as usize) {
            self.append(&snapshot.read_raw(offset, SYNC_BYTES as usize)?)?;
        }
        let copy = Window { file: self.out.file.clone(), start, size };
        SnapshotFile::parse(Arc::new(copy), snapshot.path())?.verify()?;
        self.places.insert(group, (start, size));
        Ok(())
    }

    /// Makes the file durable under its name.
    pub fn finish(mut self, list: &GroupList) -> Result<()> {
        let mut end = Vec::new();
        codec::encode(&(list, &self.places), &mut end).expect("a table is plain data");
        end.extend(self.size.to_le_bytes());
        end.extend(checksum(&[&end]).to_le_bytes());
        self.append(&end)?;
        self.out.finish()
    }
}

impl HostBackup {
    /// Checks the header and the table. It returns `None` for a file of another kind.
    pub fn open(path: &Path) -> Result<Option<HostBackup>> {
        let (file, mut magic) = (OsDisk.open(path, Mode::Read).doing("open", path)?, [0; 8]);
        if file.read_at(0, &mut magic).is_err() || magic != *MAGIC {
            return Ok(None);
        }
        let (host, start) = header::read_as(&*file, 0, path, MAGIC, HOST_VERSION)?;
        let size = file.size().doing("read", path)?;
        let (at, mut trailer) = (size.saturating_sub(TRAILER_BYTES), [0; TRAILER_BYTES as usize]);
        file.read_at(at, &mut trailer).expecting(path)?;
        let offset = u64::from_le_bytes(trailer[..8].try_into().expect("eight bytes"));
        let damaged = || StorageError::corrupt(path, "its end is damaged or missing");
        // A damaged offset must not have the whole file read into memory.
        if !(start..=at).contains(&offset) || at - offset > MAX_TABLE_BYTES {
            return Err(damaged());
        }
        let mut table = vec![0; (at - offset) as usize];
        file.read_at(offset, &mut table).expecting(path)?;
        if checksum(&[&table, &trailer[..8]]) != word(&trailer, 8) {
            return Err(damaged());
        }
        let (list, places) = codec::decode(&table).map_err(|error| undecodable(path, error))?;
        Ok(Some(HostBackup { file, path: path.into(), host, list, places }))
    }

    /// The host that made it.
    pub fn host(&self) -> NodeId {
        self.host
    }

    /// All the groups that the cluster had.
    pub fn list(&self) -> &GroupList {
        &self.list
    }

    /// The groups whose snapshots it holds.
    pub fn held(&self) -> impl ExactSizeIterator<Item = GroupId> {
        self.places.keys().copied()
    }

    /// Opens a group's snapshot, if it holds one.
    pub fn snapshot(&self, group: GroupId) -> Result<Option<SnapshotFile>> {
        let open = |&(start, size)| {
            let name = format!("group {group} in {}", self.path.display());
            SnapshotFile::parse(
                Arc::new(Window { file: self.file.clone(), start, size }),
                name.as_ref(),
            )
        };
        self.places.get(&group).map(open).transpose()
    }
}

/// A part of a file, to be read as a file of its own.
#[derive(Debug)]
struct Window {
    file: Arc<dyn File>,
    start: u64,
    size: u64,
}

impl File for Window {
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        if offset.saturating_add(buffer.len() as u64) > self.size {
            return Err(ErrorKind::UnexpectedEof.into());
        }
        self.file.read_at(self.start.saturating_add(offset), buffer)
    }

    fn write_at(&self, _: u64, _: &[u8]) -> io::Result<()> {
        Err(ErrorKind::Unsupported.into())
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.size)
    }

    fn truncate(&self, _: u64) -> io::Result<()> {
        Err(ErrorKind::Unsupported.into())
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }
}
