//! What waits for one connection.
//!
//! A lone node's packets are encoded at once, and written at once if nothing is ahead of them. A
//! host's wait as they are, in a `Backlog`. Its groups take turns to send, so encoding and system
//! calls are left to the link's task, which does them for many packets together.

use std::io::Write;
use std::mem;
use std::net::TcpStream;
use std::sync::Mutex;
use std::time::Duration;

use raft_proto::GroupId;
use tokio::sync::Notify;
use tokio::time::Instant;

use super::backlog::Backlog;
use super::frame::{self, FrameError};
use crate::{Packet, lock};

/// Above this, copying into the kernel costs the node's task more than waking another does.
const MAX_DIRECT_BYTES: usize = 64 << 10;
const OVERFLOW_REPORT_INTERVAL: Duration = Duration::from_millis(100);

#[derive(Debug, Default)]
pub(super) struct Queue {
    state: Mutex<State>,
    changed: Notify,
}

#[derive(Debug, Default)]
struct State {
    /// Only a host uses this, and only a lone node uses the next four.
    backlog: Backlog,
    frames: Vec<u8>,
    /// `frames` starts with the rest of a frame, which means nothing on any other connection.
    torn: bool,
    /// The size of the batch that the task is writing.
    writing: usize,
    /// The current connection, if `push` may write to it.
    socket: Option<TcpStream>,
    used: bool,
    stopping: bool,
    overflowed: Option<Instant>,
}

/// Why a packet was dropped.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Dropped {
    Full { report: bool },
    Oversized(FrameError),
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Work {
    Write,
    Wait,
    Stop,
}

impl Queue {
    /// Queues or writes `packet`, unless it encodes to over `limit` or `capacity` bytes wait.
    pub(super) fn push(
        &self,
        packet: &Packet,
        limit: usize,
        capacity: usize,
    ) -> Result<(), Dropped> {
        let mut guard = lock(&self.state);
        let state = &mut *guard;
        state.used = true;
        let ahead = state.frames.len() + state.writing;
        if ahead >= capacity {
            return Err(Dropped::Full { report: state.report_overflow() });
        }
        frame::write(&mut state.frames, limit, |out| packet.encode(out))
            .map_err(Dropped::Oversized)?;
        if ahead > 0 {
            // The task is awake, or about to be, and looks again before it sleeps.
            return Ok(());
        }
        // After an error the frame stays queued, and the task meets the failure itself.
        if state.frames.len() <= MAX_DIRECT_BYTES
            && let Some(socket) = &mut state.socket
            && let Ok(written) = socket.write(&state.frames)
        {
            state.frames.drain(..written);
            if state.frames.is_empty() {
                return Ok(());
            }
            state.torn = true;
        }
        drop(guard);
        self.changed.notify_one();
        Ok(())
    }

    /// Swaps `batch`, which has been written, for all that is queued.
    pub(super) fn take(&self, batch: &mut Vec<u8>) -> Work {
        batch.clear();
        let mut state = lock(&self.state);
        let work = state.work();
        if work == Work::Write {
            mem::swap(batch, &mut state.frames);
        }
        (state.writing, state.torn) = (batch.len(), false);
        work
    }

    /// Queues a host's `packet`. If over `capacity` bytes then wait, some group loses packets, and
    /// now and then that group is returned.
    pub(super) fn push_packet(&self, packet: Packet, capacity: usize) -> Option<GroupId> {
        let mut state = lock(&self.state);
        state.used = true;
        let was_empty = state.backlog.is_empty();
        let loser = state.backlog.push(packet, capacity).filter(|_| state.report_overflow());
        drop(state);
        if was_empty {
            self.changed.notify_one();
        }
        loser
    }

    /// Whether a host's packets wait, and more would fit in the same write.
    pub(super) fn is_filling(&self) -> bool {
        lock(&self.state).backlog.is_filling()
    }

    /// Moves a host's packets for the next write into `packets`, which is empty.
    pub(super) fn take_packets(&self, packets: &mut Vec<Packet>) -> Work {
        let mut state = lock(&self.state);
        let work = state.work();
        state.backlog.take(packets);
        work
    }

    pub(super) fn work(&self) -> Work {
        lock(&self.state).work()
    }

    pub(super) fn is_empty(&self) -> bool {
        self.work() != Work::Write
    }

    pub(super) fn is_stopping(&self) -> bool {
        lock(&self.state).stopping
    }

    /// Resolves once there may be work. Only the link's task may wait here.
    pub(super) async fn changed(&self) {
        self.changed.notified().await;
    }

    pub(super) fn connected(&self, socket: Option<TcpStream>) {
        lock(&self.state).socket = socket;
    }

    pub(super) fn disconnected(&self) {
        let mut state = lock(&self.state);
        (state.socket, state.writing) = (None, 0);
        if mem::take(&mut state.torn) {
            state.frames.clear();
        }
    }

    /// Drops what is queued. By the time that a connection exists, Raft has newer things to say.
    pub(super) fn discard(&self) {
        let mut state = lock(&self.state);
        let discarded = (mem::take(&mut state.frames), mem::take(&mut state.backlog));
        // Freeing a long backlog must not hold up the senders.
        drop(state);
        drop(discarded);
    }

    /// Whether anything was sent since the last call. Also frees what a burst left allocated.
    pub(super) fn take_activity(&self) -> bool {
        let mut state = lock(&self.state);
        state.frames.shrink_to(MAX_DIRECT_BYTES);
        mem::take(&mut state.used)
    }

    pub(super) fn stop(&self) {
        lock(&self.state).stopping = true;
        self.changed.notify_one();
    }
}

impl State {
    fn report_overflow(&mut self) -> bool {
        let report = self.overflowed.is_none_or(|at| at.elapsed() >= OVERFLOW_REPORT_INTERVAL);
        if report {
            self.overflowed = Some(Instant::now());
        }
        report
    }

    fn work(&self) -> Work {
        match (self.frames.is_empty() && self.backlog.is_empty(), self.stopping) {
            (false, _) => Work::Write,
            (true, false) => Work::Wait,
            (true, true) => Work::Stop,
        }
    }
}

#[cfg(test)]
pub(super) mod tests {
    use std::io::Read;

    use raft_proto::Replica;

    use super::*;
    use crate::Body;

    const MIB: usize = 1 << 20;

    pub(in crate::tcp) fn packet(bytes: usize) -> Packet {
        Packet::new(Replica::new(1, 1), "a".into(), 2.into(), Body::Control(vec![7; bytes].into()))
    }

    /// A queue whose direct writes have filled its socket, the other end, and how many it took.
    fn filled() -> (Queue, TcpStream, usize) {
        let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let socket = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
        socket.set_nonblocking(true).unwrap();
        socket2::SockRef::from(&socket).set_send_buffer_size(4096).unwrap();
        let queue = Queue::default();
        queue.connected(Some(socket));
        let pushed = (1..10_000).find(|_| {
            queue.push(&packet(60_001), MIB, MIB).unwrap();
            !queue.is_empty()
        });
        (queue, listener.accept().unwrap().0, pushed.unwrap())
    }

    #[test]
    fn the_task_takes_over_exactly_where_a_direct_write_stopped() {
        let (queue, mut far, pushed) = filled();
        let (mut batch, mut stream) = (Vec::new(), Vec::new());
        queue.push(&packet(60_001), MIB, MIB).unwrap();
        assert_eq!(queue.take(&mut batch), Work::Write);
        queue.disconnected();
        far.read_to_end(&mut stream).unwrap();
        stream.extend(batch);

        let mut one = Vec::new();
        frame::write(&mut one, MIB, |out| packet(60_001).encode(out)).unwrap();
        assert!(stream == one.repeat(pushed + 1));
    }

    #[test]
    fn the_rest_of_a_frame_never_starts_the_next_connection() {
        let (queue, _far, _) = filled();
        queue.disconnected();
        queue.push(&packet(1), MIB, MIB).unwrap();
        let mut batch = Vec::new();
        queue.take(&mut batch);
        assert!(matches!(frame::parse(&batch, MIB), Ok(frame::Parsed::Whole(_))));
    }

    #[tokio::test(start_paused = true)]
    async fn the_batch_being_written_counts_towards_the_bound() {
        let (queue, mut batch) = (Queue::default(), Vec::new());
        let push = || queue.push(&packet(600), 1000, 1000);
        assert_eq!([push(), push()], [Ok(()), Ok(())]);
        queue.take(&mut batch);
        assert_eq!(push(), Err(Dropped::Full { report: true }));
        assert_eq!(push(), Err(Dropped::Full { report: false }));
        assert_eq!(queue.take(&mut batch), Work::Wait);
        assert_eq!(push(), Ok(()));
    }
}
