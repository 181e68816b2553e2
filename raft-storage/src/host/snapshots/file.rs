//! One snapshot file of a group, wherever its bytes are.
//!
//! Every replica keeps its current snapshot open, so being open must cost neither a descriptor nor
//! the bytes. Yet an open snapshot stays readable once it is deleted. So just before that, one that
//! is open is *detached*: it gets a descriptor or a copy of its own.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use raft_proto::GroupId;

use crate::disk::{File, Mode, descriptors, lock};
use crate::host::parts::Parts;

/// A larger snapshot is a real file.
const MAX_SMALL_BYTES: u64 = 64 << 10;

pub(super) enum Content {
    Memory(Vec<u8>),
    /// It is the group's snapshot in the log.
    Log {
        size: u64,
    },
    /// It has a descriptor only while it is written, and once it is detached.
    Real(Option<Arc<dyn File>>),
    /// It could not be detached, for this reason.
    Lost(String),
}

pub(super) struct GroupFile {
    parts: Arc<Parts>,
    group: GroupId,
    state: Mutex<State>,
}

struct State {
    /// Where it is as a real file, or would be. There is none once it is deleted.
    path: Option<PathBuf>,
    content: Content,
}

/// An open file.
#[derive(Debug)]
pub(super) struct Handle(pub(super) Arc<GroupFile>);

impl GroupFile {
    pub(super) fn new(parts: Arc<Parts>, group: GroupId, path: PathBuf, content: Content) -> Self {
        GroupFile { parts, group, state: Mutex::new(State { path: Some(path), content }) }
    }

    pub(super) fn is_in_log(&self) -> bool {
        matches!(lock(&self.state).content, Content::Log { .. })
    }

    pub(super) fn real_path(&self) -> Option<PathBuf> {
        let state = lock(&self.state);
        state.path.clone().filter(|_| matches!(state.content, Content::Real(_)))
    }

    pub(super) fn bytes_in_memory(&self) -> Option<Vec<u8>> {
        match &lock(&self.state).content {
            Content::Memory(bytes) => Some(bytes.clone()),
            _ => None,
        }
    }

    /// If its bytes were in memory, they are now in the log.
    pub(super) fn on_stored(&self) {
        let content = &mut lock(&self.state).content;
        if let Content::Memory(bytes) = content {
            *content = Content::Log { size: bytes.len() as u64 };
        }
    }

    /// Gives a finished file its final name. The caller syncs the directory.
    pub(super) fn rename(&self, to: PathBuf) -> io::Result<()> {
        let State { path, content } = &mut *lock(&self.state);
        if let (Some(from), Content::Real(file)) = (&path, content) {
            self.parts.settings.disk.rename(from, &to)?;
            *file = None;
        }
        *path = Some(to);
        Ok(())
    }

    /// Detaches a file that has left its directory. Returns the real file, for the caller to delete.
    pub(super) fn unlink(self: Arc<Self>) -> Option<PathBuf> {
        let is_open = Arc::strong_count(&self) > 1;
        let state = &mut *lock(&self.state);
        let is_real = matches!(state.content, Content::Real(_));
        let detached = match &state.content {
            Content::Log { size } if is_open => {
                let mut bytes = vec![0; *size as usize];
                Some(self.read_log(0, &mut bytes).map(|()| Content::Memory(bytes)))
            }
            Content::Real(None) if is_open => {
                Some(self.open(state.path.as_deref(), Mode::Read).map(|it| Content::Real(Some(it))))
            }
            _ => None,
        };
        if let Some(content) = detached {
            state.content = content.unwrap_or_else(|error| Content::Lost(error.to_string()));
        }
        state.path.take().filter(|_| is_real)
    }

    fn open(&self, path: Option<&Path>, mode: Mode) -> io::Result<Arc<dyn File>> {
        self.parts.check_open().map_err(io::Error::other)?;
        let path = path.ok_or(ErrorKind::NotFound)?;
        descriptors::wait_for(|| self.parts.settings.disk.open(path, mode))
    }

    fn read_log(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        descriptors::wait_for(|| {
            self.parts.read_snapshot(self.group, offset, buffer).map_err(|error| match error {
                crate::StorageError::Io { error, .. } => error,
                error => io::Error::other(error),
            })
        })
    }

    /// The real file, to read it.
    fn real(&self, state: &State) -> io::Result<Arc<dyn File>> {
        match &state.content {
            Content::Real(Some(file)) => Ok(file.clone()),
            Content::Lost(cause) => Err(io::Error::other(cause.clone())),
            _ => self.open(state.path.as_deref(), Mode::Read),
        }
    }

    /// The real file, to write it. A file in memory becomes one.
    fn writable(&self, state: &mut State) -> io::Result<Arc<dyn File>> {
        let file = match &state.content {
            Content::Real(Some(file)) => return Ok(file.clone()),
            Content::Real(None) => self.open(state.path.as_deref(), Mode::Write)?,
            Content::Memory(bytes) => {
                let file = self.open(state.path.as_deref(), Mode::Create)?;
                let written = file.write_at(0, bytes);
                state.content = Content::Real(Some(file.clone()));
                return written.map(|()| file);
            }
            Content::Log { .. } | Content::Lost(_) => return Err(ErrorKind::Unsupported.into()),
        };
        state.content = Content::Real(Some(file.clone()));
        Ok(file)
    }
}

impl File for Handle {
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let (state, end) = (lock(&self.0.state), offset.saturating_add(buffer.len() as u64));
        match &state.content {
            Content::Memory(bytes) => {
                let wanted = bytes.get(offset as usize..end as usize);
                buffer.copy_from_slice(wanted.ok_or(ErrorKind::UnexpectedEof)?);
                Ok(())
            }
            Content::Log { size } if end > *size => Err(ErrorKind::UnexpectedEof.into()),
            Content::Log { .. } => self.0.read_log(offset, buffer),
            Content::Real(_) | Content::Lost(_) => {
                let file = self.0.real(&state)?;
                drop(state);
                file.read_at(offset, buffer)
            }
        }
    }

    fn write_at(&self, offset: u64, new: &[u8]) -> io::Result<()> {
        let (mut state, end) = (lock(&self.0.state), offset + new.len() as u64);
        if let Content::Memory(bytes) = &mut state.content
            && end <= MAX_SMALL_BYTES.min(self.0.parts.settings.segment_bytes / 4)
        {
            bytes.resize(bytes.len().max(end as usize), 0);
            bytes[offset as usize..end as usize].copy_from_slice(new);
            return Ok(());
        }
        let file = self.0.writable(&mut state)?;
        drop(state);
        file.write_at(offset, new)
    }

    fn size(&self) -> io::Result<u64> {
        let state = lock(&self.0.state);
        match &state.content {
            Content::Memory(bytes) => Ok(bytes.len() as u64),
            Content::Log { size } => Ok(*size),
            Content::Real(_) | Content::Lost(_) => self.0.real(&state)?.size(),
        }
    }

    fn truncate(&self, _: u64) -> io::Result<()> {
        Err(ErrorKind::Unsupported.into())
    }

    fn sync(&self) -> io::Result<()> {
        let mut state = lock(&self.0.state);
        if !matches!(state.content, Content::Real(_)) {
            return Ok(());
        }
        let file = self.0.writable(&mut state)?;
        drop(state);
        file.sync()
    }
}

/// A transfer that is given up leaves its file for a later try, but not its descriptor.
impl Drop for Handle {
    fn drop(&mut self) {
        // The directory holds the other reference.
        if Arc::strong_count(&self.0) == 2
            && let State { path: Some(_), content: Content::Real(file) } = &mut *lock(&self.0.state)
        {
            *file = None;
        }
    }
}

impl std::fmt::Debug for GroupFile {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("GroupFile").field("group", &self.group).finish_non_exhaustive()
    }
}
