//! A log on disk from `open` until `close`: its lock, its two threads, and what they share.
//!
//! One thread writes. The other reads and deletes, so that neither waits for a sync. On a simulated
//! disk the writer is a task instead, and each caller does its own reading.

use std::path::PathBuf;
use std::sync::{Arc, Mutex, mpsc};
use std::thread;

use raft_proto::{GroupId, NodeId};
use tokio::sync::oneshot;

use super::claims::{Claims, Turn};
use super::log::{Log, new_owner};
use super::parts::Parts;
use super::queue::{End, Queue, Write};
use super::rebuilding::{self, Rebuild};
use super::snapshots::SnapshotDirs;
use super::writer::{DiskHealth, Writer};
use super::{LogUsage, aside, files};
use crate::disk::{Lock, lock};
use crate::error::{Context, Result};
use crate::kind::Kind;
use crate::wal::settings::Settings;
use crate::{Identity, SetAside, StorageError};

type Job = Box<dyn FnOnce() + Send>;
/// Whatever may still touch the directory holds this. Only `close` empties it.
type SharedLock = Arc<Mutex<Option<Lock>>>;

#[derive(Debug)]
pub(super) struct OpenLog {
    pub(super) parts: Arc<Parts>,
    pub(super) snapshots: Arc<SnapshotDirs>,
    pub(super) queue: Arc<Queue>,
    pub(super) claims: Claims,
    /// What the manifest said at the start.
    pub(super) owner: Option<Identity>,
    health: Arc<DiskHealth>,
    /// It holds at most one job for each group.
    reader: Option<mpsc::Sender<Job>>,
    writer_ended: Mutex<Option<oneshot::Receiver<Result<()>>>>,
    lock: SharedLock,
}

/// Who opens the log, and what they accept.
#[derive(Clone, Copy)]
pub(super) struct Request {
    pub(super) host: NodeId,
    pub(super) may_heal: bool,
    pub(super) rebuild: Option<Rebuild>,
}

fn panicked() -> StorageError {
    StorageError::other("a thread of the host's log has panicked; restart the host")
}

fn spawn(name: &str, settings: &Settings, work: impl FnOnce() + Send + 'static) -> Result<()> {
    let thread = thread::Builder::new().name(name.into());
    thread.spawn(work).map(drop).doing("start a thread for", &settings.dir)
}

fn recover(settings: &Settings, request: Request) -> Result<(Log, Option<PathBuf>)> {
    let Request { host, may_heal, rebuild } = request;
    rebuilding::check(settings, rebuild)?;
    if settings.read_only {
        settings.check_readable(files::was_used)?;
        return Ok((Log::open(settings, new_owner(host))?, None));
    }
    let open = |moved_to| Ok((Log::open(settings, new_owner(host))?, moved_to));
    match aside::resume(settings, host).and_then(open) {
        Err(error) if error.is_corruption() && may_heal => {
            open(Some(aside::begin(settings, host)?))
        }
        opened => opened,
    }
}

impl OpenLog {
    pub(super) async fn open(
        mut settings: Settings,
        request: Request,
    ) -> Result<(OpenLog, Option<SetAside>)> {
        if let Some(pause) = settings.disk.pause() {
            pause.await;
            settings.inline = true;
            let (opened, writer) = OpenLog::start(&settings, request)?;
            tokio::spawn(writer);
            return Ok(opened);
        }
        let (reply, answer) = oneshot::channel();
        spawn("raft-log-write", &settings.clone(), move || {
            // The writer needs a runtime only for its timer.
            let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build();
            let start = |runtime| Ok((runtime, OpenLog::start(&settings, request)?));
            match runtime.doing("start a thread for", &settings.dir).and_then(start) {
                Ok((runtime, (opened, writer))) => {
                    drop(reply.send(Ok(opened)));
                    runtime.block_on(writer);
                }
                Err(error) => drop(reply.send(Err(error))),
            }
        })?;
        answer.await.map_err(|_| panicked())?
    }

    /// Blocks while it recovers the log. The caller runs the writer.
    fn start(
        settings: &Settings,
        request: Request,
    ) -> Result<((OpenLog, Option<SetAside>), impl Future<Output = ()> + Send + use<>)> {
        let lock = Arc::new(Mutex::new(Some(settings.lock(Kind::Host)?)));
        let (log, moved_to) = recover(settings, request)?;
        let (parts, owner) = (log.parts.clone(), log.owner());
        let snapshots = Arc::new(SnapshotDirs::open(parts.clone())?);
        let writer = Writer::new(log, snapshots.clone(), request.rebuild.is_none())?;
        let mut reader = None;
        if !settings.inline {
            let (jobs, queue) = mpsc::channel::<Job>();
            spawn("raft-log-read", settings, move || queue.iter().for_each(|job| job()))?;
            reader = Some(jobs);
        }
        let (ended, writer_ended) = oneshot::channel();
        let open = OpenLog {
            parts,
            snapshots,
            queue: writer.queue.clone(),
            claims: Claims::default(),
            owner,
            health: writer.health.clone(),
            reader,
            writer_ended: Mutex::new(Some(writer_ended)),
            lock: lock.clone(),
        };
        let writing = async move {
            let outcome = writer.run().await;
            drop(lock);
            drop(ended.send(outcome));
        };
        Ok(((open, moved_to.map(SetAside::new)), writing))
    }

    pub(super) fn check_writable(&self) -> Result<()> {
        match self.parts.settings.read_only {
            true => Err(StorageError::other("the log was opened only to be read")),
            false => Ok(()),
        }
    }

    /// Runs `work` where it may block, and hands back what it `holds` meanwhile.
    pub(super) async fn unblock<H: Send + 'static, T: Send + 'static>(
        &self,
        holds: H,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<(H, T)> {
        let Some(reader) = &self.reader else {
            if let Some(pause) = self.parts.settings.disk.pause() {
                pause.await;
            }
            return Ok((holds, work()));
        };
        let ((reply, answer), lock) = (oneshot::channel(), self.lock.clone());
        let job = move || {
            let outcome = work();
            drop(lock);
            drop(reply.send((holds, outcome)));
        };
        reader.send(Box::new(job)).map_err(|_| panicked())?;
        answer.await.map_err(|_| panicked())
    }

    pub(super) async fn remove(&self, group: GroupId) -> Result<()> {
        self.queue.check_open()?;
        self.check_writable()?;
        let claim = Arc::new(tokio::sync::Mutex::new(self.claims.take(group)?));
        let mut turn: Turn = claim.lock_owned().await;
        if self.parts.catalog().group(group).is_some() {
            turn =
                self.queue.write(turn, group, Write { removes: true, ..Write::default() }).await?;
        }
        // What a crash leaves of these files is deleted at the next start.
        match self.snapshots.take(group).filter(|dir| !dir.is_empty()) {
            Some(dir) => self.unblock(turn, move || dir.clear(None)).await?.1,
            None => Ok(()),
        }
    }

    pub(super) fn usage(&self) -> LogUsage {
        let catalog = self.parts.catalog();
        LogUsage {
            file_bytes: catalog.file_bytes(),
            live_bytes: catalog.live_bytes(),
            is_full: self.health.is_full(),
            busy_for: self.health.busy_for(),
        }
    }

    pub(super) async fn close(&self) -> Result<()> {
        self.end(End::Closed);
        let Some(ended) = lock(&self.writer_ended).take() else { return Ok(()) };
        let closed = ended.await.unwrap_or_else(|_| Err(panicked()));
        // The reader takes its jobs in order, so the earlier ones end first.
        self.unblock((), || ()).await?;
        lock(&self.lock).take();
        closed
    }

    pub(super) fn end(&self, reason: End) {
        self.parts.close(self.queue.end(reason));
    }
}

impl Drop for OpenLog {
    fn drop(&mut self) {
        self.end(End::Aborted);
    }
}
