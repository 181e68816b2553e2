//! The task behind one outgoing link: it dials, writes, and works out why a connection ended.
//!
//! The task dials when a packet is queued, and backs off after each failure. A failure also drops
//! what is queued. That is safe, because Raft sends again whatever still matters.
//!
//! The node is told one of three things:
//!
//! - `Unreachable` says only that packets may be lost.
//! - `Refused` says the same, and gives the reason why a handshake failed.
//! - `Down` says that the peer's process is dead, which lets a follower call an election early. So
//!   it takes more evidence: the peer closed the connection, and the same socket address then
//!   refused a new one. With the application's streams, its dial function reports the refusal. A
//!   timeout never counts, since a partition looks the same.

use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use tokio::io::{AsyncWrite, AsyncWriteExt};
use tokio::time::{Instant, Interval, MissedTickBehavior, interval_at, sleep, timeout};

use super::dial::{Connection, Target};
use super::frame::{self, FrameError};
use super::handshake::Failure;
use super::keepalive;
use super::listener::Remote;
use super::queue::{Dropped, Work};
use super::shared::{Shared, Topic};
use super::socket::{STALL_TIMEOUT, linger, within};
use super::table::Link;
use crate::{LinkEvent, Packet};

/// A link that nothing was sent on for one whole period is closed and forgotten.
pub(super) const IDLE_PERIOD: Duration = Duration::from_secs(25);
const BULK_IDLE_PERIOD: Duration = Duration::from_secs(5);

const MIN_BACKOFF: Duration = Duration::from_millis(5);
const MAX_BACKOFF: Duration = Duration::from_millis(200);

/// A dying process may close its connections first, and its listener a moment later.
const PROBES: u32 = 6;
/// The longest that `Down` waits behind the dead peer's last packets.
const LAST_PACKETS_TIMEOUT: Duration = Duration::from_millis(100);

/// Queues `packet` on `link`. If it is dropped, a lone node is told that the peer is unreachable.
/// A host is not, since all its other groups still reach that peer.
#[inline]
pub(super) fn enqueue(link: &Link, packet: Packet, shared: &Shared) {
    let (inbox, peer) = (&shared.inbox, link.peer);
    if inbox.is_for_host() {
        if let Some(group) = link.queue.push_packet(packet, inbox.capacity()) {
            let message = format_args!(
                "the link to host {peer} cannot keep up; dropped packets of group {group}, which \
                 has the most waiting"
            );
            shared.warn(Topic::Overflow(peer), message);
        }
        return;
    }
    match link.queue.push(&packet, inbox.max_packet_bytes(), inbox.capacity()) {
        Ok(()) | Err(Dropped::Full { report: false }) => return,
        Err(Dropped::Full { report: true }) => {}
        Err(Dropped::Oversized(error)) => warn_oversized(link, shared, &error),
    }
    inbox.report(peer, LinkEvent::Unreachable);
}

fn warn_oversized(Link { peer, .. }: &Link, shared: &Shared, error: &FrameError) {
    shared.warn(Topic::Oversized(*peer), format_args!("dropped a packet for node {peer}: {error}"));
}

/// The task of one link. It ends when the link has been idle, or the network stops.
pub(super) async fn run(link: Arc<Link>, shared: Arc<Shared>) {
    let period = if link.bulk { BULK_IDLE_PERIOD } else { IDLE_PERIOD };
    let mut idle_checks = interval_at(Instant::now() + period, period);
    idle_checks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let target = Target::new(&shared, &link.address);
    let backoff = Duration::ZERO;
    let mut task = Task { link: &link, shared: &shared, target: &target, idle_checks, backoff };
    while task.await_packets().await {
        let attempt = async {
            task.keep_connected(target.dial(&shared, link.peer).await?).await;
            Ok(())
        };
        if let Err(failure) = catch_panic(attempt).await {
            link.queue.disconnected();
            task.give_up(failure);
            task.back_off().await;
        }
    }
}

/// The application's dial function and streams run in the link's task. If they ended it, the link
/// would stay in the table and swallow every packet for its peer.
async fn catch_panic(work: impl Future<Output = Result<(), Failure>>) -> Result<(), Failure> {
    let mut work = pin!(work);
    poll_fn(|cx| {
        catch_unwind(AssertUnwindSafe(|| work.as_mut().poll(cx))).unwrap_or_else(|_| {
            Poll::Ready(Err(io::Error::other("the dial function or its stream panicked").into()))
        })
    })
    .await
}

struct Task<'a> {
    link: &'a Link,
    shared: &'a Arc<Shared>,
    target: &'a Target,
    idle_checks: Interval,
    backoff: Duration,
}

impl Task<'_> {
    /// Returns `false` once the link has stopped or left the table.
    async fn await_packets(&mut self) -> bool {
        let queue = &self.link.queue;
        loop {
            match queue.work() {
                Work::Write => return true,
                Work::Stop => return false,
                Work::Wait => {}
            }
            tokio::select! {
                () = queue.changed() => {}
                _ = self.idle_checks.tick() => {
                    if !queue.take_activity() && self.shared.table.retire(self.link) {
                        return false;
                    }
                }
            }
        }
    }

    /// Writes to `connection`, and to any that replaces it at once.
    async fn keep_connected(&mut self, mut connection: Connection) {
        let (Link { peer, queue, .. }, shared, target) = (self.link, self.shared, self.target);
        loop {
            let (remote, opened) = (connection.remote, Instant::now());
            let ended = tokio::select! {
                biased;
                ended = self.serve(connection) => ended,
                next = target.follow(shared, *peer, remote) => {
                    queue.disconnected();
                    connection = next;
                    continue;
                }
            };
            queue.disconnected();
            if opened.elapsed() >= MAX_BACKOFF {
                self.backoff = Duration::ZERO;
            }
            let Err(error) = ended else { return };
            let suspect = may_be_dying(&error) && !self.link.bulk && !queue.is_stopping();
            self.give_up(Failure::Io(error));
            if !suspect {
                return self.back_off().await;
            }
            target.refresh();
            let probed = tokio::select! {
                biased;
                probed = self.probe(remote) => probed,
                next = target.follow(shared, *peer, remote) => Ok(next),
            };
            match probed {
                Ok(next) => connection = next,
                Err(Failure::Io(error)) if error.kind() == ErrorKind::ConnectionRefused => {
                    // A heartbeat read after `Down` would make the node trust a dead leader again.
                    let mut senders = self.shared.senders.subscribe();
                    let drained = senders.wait_for(|senders| !senders.contains(peer));
                    drop(timeout(LAST_PACKETS_TIMEOUT, drained).await);
                    return self.shared.inbox.report(*peer, LinkEvent::Down);
                }
                Err(failure) => return self.give_up(failure),
            }
            // A peer that accepts and hangs up at once must not make this loop spin.
            self.back_off().await;
        }
    }

    /// Dials the very socket that was connected. Only its refusal shows that the process is gone:
    /// the name may have other addresses, or have vanished with the process.
    async fn probe(&self, remote: Remote) -> Result<Connection, Failure> {
        let mut attempts = 1;
        loop {
            match self.target.redial(self.shared, self.link.peer, remote).await {
                Err(Failure::Io(error)) if may_be_dying(&error) && attempts < PROBES => {}
                outcome => return outcome,
            }
            if attempts > 2 {
                sleep(Duration::from_millis(1) * attempts).await;
            }
            attempts += 1;
        }
    }

    /// Returns `Ok` if this side is done with the connection.
    async fn serve(&mut self, connection: Connection) -> io::Result<()> {
        let Connection { stream, direct, version, .. } = connection;
        tracing::debug!(peer = %self.link.peer, address = %self.link.address, "connected");
        self.link.queue.connected(direct.filter(|_| !self.link.bulk));
        let (mut reader, mut writer) = tokio::io::split(stream);
        let keepalives = version >= keepalive::VERSION;
        tokio::select! {
            biased;
            // This is the first sign of the peer's death.
            error = keepalive::watch(&mut reader, keepalives) => return Err(error),
            written = self.write_batches(&mut writer) => written?,
        }
        // A stream that is merely dropped may lose what it has taken. `stop` bounds this wait.
        if keepalives && self.link.queue.is_stopping() {
            linger(reader.unsplit(writer)).await;
        }
        Ok(())
    }

    async fn write_batches(&mut self, writer: &mut (impl AsyncWrite + Unpin)) -> io::Result<()> {
        let (queue, mut batch) = (&self.link.queue, Vec::new());
        let mut packets = Vec::new();
        loop {
            let work = match self.shared.inbox.is_for_host() {
                true => self.gather(&mut packets, &mut batch).await,
                false => queue.take(&mut batch),
            };
            match work {
                Work::Write => write_steadily(writer, &batch).await?,
                Work::Stop => return Ok(()),
                Work::Wait => tokio::select! {
                    biased;
                    () = queue.changed() => {}
                    _ = self.idle_checks.tick() => {
                        if !queue.take_activity() {
                            return Ok(());
                        }
                        batch = Vec::new();
                    }
                },
            }
        }
    }

    /// Replaces `batch` with the frames of a host's next write. `packets` only lends its room.
    async fn gather(&self, packets: &mut Vec<Packet>, batch: &mut Vec<u8>) -> Work {
        // The runtime runs this task straight after the group that woke it. Every other group that
        // is ready to run gets its turn first, or each packet would cost a system call.
        if self.link.queue.is_filling() {
            tokio::task::yield_now().await;
        }
        let (work, limit) =
            (self.link.queue.take_packets(packets), self.shared.inbox.max_packet_bytes());
        batch.clear();
        for packet in packets.drain(..) {
            if let Err(error) = frame::write(batch, limit, |out| packet.encode(out)) {
                warn_oversized(self.link, self.shared, &error);
            }
        }
        work
    }

    fn give_up(&self, failure: Failure) {
        let Link { peer, address, queue, .. } = self.link;
        queue.discard();
        tracing::debug!(%peer, %address, "connection failed: {failure}");
        let told = match failure {
            Failure::Refused(reason) => {
                self.shared.refused(Topic::Dialling(*peer), address, reason)
            }
            Failure::Io(error) if was_closed(&error) => false,
            Failure::Io(error) if error.kind() == ErrorKind::ConnectionRefused => false,
            // `Unreachable` alone would not tell an operator of a misspelt name or a missing route.
            Failure::Io(error) => {
                let message = format_args!("cannot reach node {peer} at {address}: {error}");
                self.shared.warn(Topic::Dialling(*peer), message);
                false
            }
        };
        if !told {
            self.shared.inbox.report(*peer, LinkEvent::Unreachable);
        }
    }

    /// The first retry is at once.
    async fn back_off(&mut self) {
        if !self.backoff.is_zero() && !self.link.queue.is_stopping() {
            let _ = timeout(self.backoff, self.link.retry.notified()).await;
        }
        self.backoff = (self.backoff * 2).clamp(MIN_BACKOFF, MAX_BACKOFF);
    }
}

/// The deadline is on progress, so that a large batch can cross a slow link.
async fn write_steadily(writer: &mut (impl AsyncWrite + Unpin), mut rest: &[u8]) -> io::Result<()> {
    while !rest.is_empty() {
        if within(STALL_TIMEOUT, writer.write_buf(&mut rest)).await? == 0 {
            return Err(ErrorKind::WriteZero.into());
        }
    }
    within(STALL_TIMEOUT, writer.flush()).await
}

/// Whether the other side ended the connection, as opposed to falling silent.
fn was_closed(error: &io::Error) -> bool {
    use ErrorKind::{BrokenPipe, ConnectionAborted, ConnectionReset, NotConnected, UnexpectedEof};
    matches!(
        error.kind(),
        UnexpectedEof | ConnectionReset | ConnectionAborted | BrokenPipe | NotConnected
    )
}

/// An application's stream or dial function puts a close in words of its own.
fn may_be_dying(error: &io::Error) -> bool {
    was_closed(error) || error.kind() == ErrorKind::Other
}
