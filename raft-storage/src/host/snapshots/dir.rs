//! The directory in which one group's snapshots seem to be.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use raft_proto::{GroupId, LogId};

use super::file::{Content, GroupFile, Handle};
use crate::Snapshots;
use crate::disk::{Disk, File, Lock, Mode, Pause, descriptors, lock};
use crate::error::{Context, Result};
use crate::host::files::snapshot_path;
use crate::host::parts::Parts;
use crate::snapshot::finished_name;
use crate::wal::settings::Settings;

pub(in crate::host) struct GroupDir {
    parts: Arc<Parts>,
    group: GroupId,
    /// There are seldom more than two.
    items: Mutex<Vec<Item>>,
    is_closed: AtomicBool,
}

struct Item {
    name: String,
    file: Arc<GroupFile>,
    /// The group's state names it, or the write under way does.
    is_current: bool,
}

fn name_of(path: &Path) -> io::Result<&str> {
    path.file_name().and_then(|name| name.to_str()).ok_or(ErrorKind::InvalidInput.into())
}

fn take(items: &mut Vec<Item>, name: &str) -> Option<Item> {
    let item = items.extract_if(.., |item| item.name == name).next();
    items.shrink_to_fit();
    item
}

impl GroupDir {
    pub(in crate::host) fn new(parts: Arc<Parts>, group: GroupId) -> GroupDir {
        GroupDir { parts, group, items: Mutex::default(), is_closed: false.into() }
    }

    pub(in crate::host) fn snapshots(self: Arc<Self>) -> Snapshots {
        let path = self.parts.settings.dir.join(format!("group-{}", self.group.0));
        Snapshots::on_disk(self, path)
    }

    fn real_path(&self, name: &str) -> PathBuf {
        snapshot_path(&self.parts.settings.dir, self.group, name)
    }

    pub(super) fn add(&self, name: &str, content: Content, is_current: bool) -> Arc<GroupFile> {
        let file =
            Arc::new(GroupFile::new(self.parts.clone(), self.group, self.real_path(name), content));
        let mut items = lock(&self.items);
        items.reserve_exact(1);
        items.push(Item { name: name.into(), file: file.clone(), is_current });
        file
    }

    /// A write is about to name this snapshot. Returns the bytes that must go with it, if any.
    pub(in crate::host) fn make_current(&self, last: LogId) -> Option<Vec<u8>> {
        let (mut items, name) = (lock(&self.items), finished_name(last));
        let item = items.iter_mut().find(|item| item.name == name)?;
        item.is_current = true;
        item.file.bytes_in_memory()
    }

    /// That write has been given up.
    pub(super) fn withdraw(&self, last: LogId) {
        let (mut items, name) = (lock(&self.items), finished_name(last));
        items.iter_mut().filter(|item| item.name == name).for_each(|item| item.is_current = false);
    }

    /// A snapshot in the log goes at once. A real file waits to be pruned.
    pub(super) fn supersede_all_but(&self, current: Option<&str>) {
        let mut items = lock(&self.items);
        for item in items.iter_mut().filter(|item| Some(&*item.name) != current) {
            item.is_current = false;
        }
        self.parts.set_missing(self.group, None);
        for item in items.extract_if(.., |item| item.file.is_in_log()) {
            item.file.unlink();
        }
        items.shrink_to_fit();
    }

    pub(super) fn on_stored(&self) {
        lock(&self.items).iter().filter(|item| item.is_current).for_each(|it| it.file.on_stored());
    }

    pub(super) fn look_for_current(&self) {
        let (items, disk) = (lock(&self.items), &self.parts.settings.disk);
        let mut paths =
            items.iter().filter(|it| it.is_current).filter_map(|it| it.file.real_path());
        let missing =
            paths.find(|path| disk.stat(path).is_err_and(|it| it.kind() == ErrorKind::NotFound));
        self.parts.set_missing(self.group, missing);
    }

    pub(super) fn close(&self) {
        self.is_closed.store(true, Ordering::Release);
    }

    pub(in crate::host) fn is_empty(&self) -> bool {
        lock(&self.items).is_empty()
    }

    /// Deletes every file, or moves the real ones to `folder`.
    pub(in crate::host) fn clear(&self, folder: Option<&Path>) -> Result<()> {
        let disk = &self.parts.settings.disk;
        let items = std::mem::take(&mut *lock(&self.items));
        for path in items.into_iter().filter_map(|item| item.file.unlink()) {
            let to = folder.zip(path.file_name()).map(|(folder, name)| folder.join(name));
            match to.map_or_else(|| disk.remove(&path), |to| disk.rename(&path, &to)) {
                Err(error) if error.kind() == ErrorKind::NotFound => {}
                gone => gone.doing("remove", &path)?,
            }
        }
        Ok(())
    }

    fn check_writable(&self) -> io::Result<()> {
        self.parts.check_open().map_err(io::Error::other)?;
        if self.is_closed.load(Ordering::Acquire) {
            Err(io::Error::other(crate::host::closed()))
        } else if self.parts.settings.read_only {
            Err(ErrorKind::ReadOnlyFilesystem.into())
        } else {
            Ok(())
        }
    }

    fn delete(&self, item: Option<Item>) -> io::Result<()> {
        let path = item.and_then(|item| item.file.unlink());
        path.map_or(Ok(()), |path| self.parts.settings.disk.remove(&path))
    }
}

impl Disk for GroupDir {
    fn open(&self, path: &Path, mode: Mode) -> io::Result<Arc<dyn File>> {
        let name = name_of(path)?;
        if mode == Mode::Create {
            self.check_writable()?;
            self.remove(path)?;
            return Ok(Arc::new(Handle(self.add(name, Content::Memory(Vec::new()), false))));
        }
        // A file that cannot be looked for must not pass for a missing one, which is damage.
        self.parts.check_open().map_err(io::Error::other)?;
        if mode == Mode::Write {
            self.check_writable()?;
        }
        let items = lock(&self.items);
        let item = items.iter().find(|item| item.name == name).ok_or(ErrorKind::NotFound)?;
        Ok(Arc::new(Handle(item.file.clone())))
    }

    fn list(&self, _: &Path) -> io::Result<Vec<String>> {
        let mut names: Vec<_> = lock(&self.items).iter().map(|item| item.name.clone()).collect();
        names.sort();
        Ok(names)
    }

    fn create_dir(&self, _: &Path) -> io::Result<bool> {
        Ok(false)
    }

    /// It is durable at once, so that only a real file costs a sync of the real directory.
    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.check_writable()?;
        let (from, to, mut items) = (name_of(from)?, name_of(to)?, lock(&self.items));
        if items.iter().any(|item| item.name == to && item.is_current) {
            // The node has both taken and received this snapshot. The stored one is as good.
            let late = take(&mut items, from);
            drop(items);
            return self.delete(late);
        }
        self.delete(take(&mut items, to))?;
        let item = items.iter_mut().find(|item| item.name == from).ok_or(ErrorKind::NotFound)?;
        item.file.rename(self.real_path(to))?;
        item.name = to.into();
        let is_real = item.file.real_path().is_some();
        drop(items);
        let Settings { disk, dir, .. } = &self.parts.settings;
        if is_real { descriptors::wait_for(|| disk.sync_dir(dir)) } else { Ok(()) }
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        self.check_writable()?;
        let item = take(&mut lock(&self.items), name_of(path)?);
        self.delete(item)
    }

    fn sync_dir(&self, _: &Path) -> io::Result<()> {
        Ok(())
    }

    fn lock(&self, _: &Path) -> io::Result<Option<Lock>> {
        Err(ErrorKind::Unsupported.into())
    }

    fn pause(&self) -> Option<Pause> {
        self.parts.settings.disk.pause()
    }
}

impl std::fmt::Debug for GroupDir {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("GroupDir").field("group", &self.group).finish_non_exhaustive()
    }
}
