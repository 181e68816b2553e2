//! The write-ahead log. `docs/disk-format.md` describes its files.
//!
//! The log is a run of files called *segments*. Each write appends one checksummed *record* to the
//! last segment, with the new entries and the whole `LogState`. A later record overrides an earlier
//! one, so cutting off entries is an append too. A small *manifest* names the segments.
//!
//! Three rules make it safe to crash at any point:
//!
//! - A record is whole or it is ignored, so a write takes effect entirely or not at all.
//! - Each record is synced before its write returns, and before the next begins. So a crash can
//!   tear only the last record, on which no one has relied.
//! - A segment is synced before the manifest names it, and dropped from the manifest before it is
//!   deleted or reused. So a named segment that is missing is always damage.
//!
//! This file passes calls to a worker thread, on which `log` does the work. `recovery` reads the
//! log at start, `aside` replaces a damaged one, `spares` reuses dropped segments, and `inventory`
//! notices files that vanish.

pub(crate) mod aside;
mod deleter;
pub(crate) mod inventory;
pub(crate) mod log;
pub(crate) mod manifest;
pub(crate) mod open_segments;
mod recovery;
pub(crate) mod segment;
pub(crate) mod settings;
pub(crate) mod spares;
mod sparse_index;

use std::ops::Range;
use std::path::PathBuf;
use std::sync::{Arc, mpsc};

use async_trait::async_trait;
use raft_proto::{Entry, Index};
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep};

use self::log::Log;
use self::settings::Settings;
use crate::disk::{Disk, Lock, Mode, OsDisk, descriptors};
use crate::error::{Context, Result};
use crate::kind::Kind;
use crate::{Identity, LogState, LogStore, SetAside, Snapshots, StorageError};

/// A [`LogStore`] in a directory: segmented, checksummed and append-only.
///
/// One thread writes, with one sync for each batch. A torn tail is cut, and damage to synced data
/// is an error. After a failed write or sync, every call fails. Other files in the directory are
/// left alone.
///
/// It fails once its directory, or a file in it that a restart would need, is deleted, moved or
/// replaced. It outlasts a lack of file descriptors: writes need no new one, and reads seldom do.
///
/// A call whose future is dropped still runs to its end. If the store is dropped without `close`,
/// the directory is free a moment later.
#[derive(Debug)]
pub struct Wal {
    /// The directory as it was given, which may be a relative path.
    given: PathBuf,
    settings: Settings,
    worker: Option<Worker>,
}

type Job = Box<dyn FnOnce(&mut Backend) + Send>;

#[derive(Debug)]
enum Worker {
    Thread(mpsc::SyncSender<Job>),
    Inline(Box<Backend>),
}

/// What every call works on: the directory's lock and the open log. The worker owns it.
#[derive(Debug)]
struct Backend {
    settings: Settings,
    log: Option<Log>,
    /// A sync that succeeds after a failed one proves nothing, so there is no second try.
    failed: bool,
    lock: Option<Lock>,
}

impl Wal {
    /// The log in `dir`. Nothing is touched until it is loaded.
    pub fn new(dir: impl Into<PathBuf>) -> Wal {
        let given = dir.into();
        let (dir, disk) = (OsDisk::anchor(&given), Arc::new(OsDisk));
        let settings =
            Settings { dir, disk, segment_bytes: 16 << 20, read_only: false, inline: false };
        Wal { given, settings, worker: None }
    }

    /// Starts a new file once the last has this many bytes. Default 16 MiB.
    #[must_use]
    pub fn segment_bytes(mut self, bytes: u64) -> Wal {
        self.settings.segment_bytes = bytes;
        self
    }

    /// Only reads: nothing is created or repaired, and writes fail. It still takes the lock.
    #[must_use]
    pub fn read_only(mut self) -> Wal {
        self.settings.read_only = true;
        self
    }

    #[doc(hidden)]
    #[must_use]
    pub fn on_disk(mut self, disk: Arc<dyn Disk>) -> Wal {
        (self.settings.disk, self.settings.dir) = (disk, self.given.clone());
        self
    }

    fn start_worker(&self, inline: bool) -> Result<Worker> {
        let settings = Settings { inline, ..self.settings.clone() };
        let mut backend = Backend { settings, log: None, failed: false, lock: None };
        if inline {
            return Ok(Worker::Inline(Box::new(backend)));
        }
        // One call is made at a time. The spare room is for calls whose futures were dropped.
        let (jobs, queue) = mpsc::sync_channel::<Job>(4);
        let thread = std::thread::Builder::new().name("raft-wal".into());
        let work = move || queue.iter().for_each(|job| job(&mut backend));
        thread.spawn(work).doing("start a thread for", &self.settings.dir)?;
        Ok(Worker::Thread(jobs))
    }

    async fn call<T: Send + 'static>(
        &mut self,
        job: impl FnOnce(&mut Backend) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let pause = self.settings.disk.pause();
        let worker = match self.worker.take() {
            Some(worker) => worker,
            None => self.start_worker(pause.is_some())?,
        };
        match self.worker.insert(worker) {
            Worker::Inline(backend) => {
                if let Some(pause) = pause {
                    pause.await;
                }
                job(backend)
            }
            Worker::Thread(jobs) => {
                let (reply, answer) = oneshot::channel();
                let sent = jobs.try_send(Box::new(|backend| drop(reply.send(job(backend)))));
                sent.map_err(|_| {
                    StorageError::other("the log's thread is stuck or has ended; restart the node")
                })?;
                answer.await.map_err(|_| {
                    StorageError::other("the log's thread has panicked; restart the node")
                })?
            }
        }
    }
}

impl Backend {
    fn lock(&mut self) -> Result<()> {
        if self.lock.is_none() {
            self.lock = Some(self.settings.lock(Kind::Node)?);
        }
        Ok(())
    }

    fn check_usable(&self, writes: bool) -> Result<()> {
        if self.failed {
            Err(StorageError::other("an earlier write failed; restart to recover the log"))
        } else if writes && self.settings.read_only {
            Err(StorageError::other("the log was opened only to be read"))
        } else {
            Ok(())
        }
    }

    fn log(&mut self, writes: bool) -> Result<&mut Log> {
        self.check_usable(writes)?;
        let log = match self.log.take() {
            Some(log) => log,
            None => self.recover()?,
        };
        Ok(self.log.insert(log))
    }

    fn recover(&mut self) -> Result<Log> {
        self.lock()?;
        if !self.settings.read_only {
            aside::resume(&self.settings)?;
            return Log::open(&self.settings, Mode::Write);
        }
        self.settings.check_readable(log::was_used)?;
        Log::open(&self.settings, Mode::Read)
    }
}

#[async_trait]
impl LogStore for Wal {
    async fn load(&mut self) -> Result<Option<LogState>> {
        self.call(|backend| Ok(backend.log(false)?.state)).await
    }

    async fn write(&mut self, state: LogState, entries: Vec<Entry>) -> Result<()> {
        self.call(move |backend| {
            let written = backend.log(true)?.write(state, &entries);
            backend.failed = written.is_err();
            written
        })
        .await
    }

    async fn read(&mut self, range: Range<Index>, max_bytes: usize) -> Result<Vec<Entry>> {
        let deadline = Instant::now() + descriptors::READ_TIMEOUT;
        loop {
            let range = range.clone();
            match self.call(move |backend| backend.log(false)?.read(range, max_bytes)).await {
                Err(error) if error.lacks_descriptors() && Instant::now() < deadline => {
                    sleep(descriptors::RETRY_INTERVAL).await;
                }
                read => return read,
            }
        }
    }

    fn snapshots(&self) -> Snapshots {
        Snapshots::on_disk(self.settings.disk.clone(), self.settings.dir.clone())
    }

    async fn set_aside(&mut self, fresh: Identity) -> Result<Option<SetAside>> {
        self.call(move |backend| {
            backend.check_usable(true)?;
            backend.lock()?;
            backend.log = None;
            aside::begin(&backend.settings, fresh).map(|moved_to| Some(SetAside { moved_to }))
        })
        .await
    }

    async fn check(&mut self) -> Result<()> {
        self.call(|backend| backend.log(false)?.check()).await
    }

    async fn close(&mut self) -> Result<()> {
        let closed = self.call(|backend| {
            let log = backend.log.take().filter(|_| backend.check_usable(true).is_ok());
            let closed = log.map_or(Ok(()), Log::close);
            backend.lock = None;
            closed
        });
        let closed = closed.await;
        self.worker = None;
        closed
    }
}
