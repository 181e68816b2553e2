//! What one connection is waiting for, so that the server can tell who holds things up.

use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::{Instant, sleep_until};

/// Less than this does not count as progress, or a byte now and then would keep a place.
const PROGRESS_BYTES: usize = 16 << 10;
/// Only the head of a request piles up beyond this before any of it is handed on.
const SMALL_HEAD_BYTES: usize = 32 << 10;

/// The far end of a connection. Either the server waits for it, to send a request or to take an
/// answer, or it waits for the server.
pub(super) struct Client {
    state: Mutex<State>,
    dismissed: Notify,
}

#[derive(Default)]
struct State {
    wait: Option<Wait>,
    /// Bytes sent or received since the last progress.
    moved: usize,
    /// Bytes received since a head or a piece of a body was last handed on.
    unparsed: usize,
    sent_large_head: bool,
}

/// The server's wait for a client.
#[derive(Clone, Copy)]
pub(super) struct Wait {
    pub(super) began: Instant,
    pub(super) last_progress: Instant,
}

impl Client {
    pub(super) fn new() -> Client {
        let client = Client { state: Mutex::default(), dismissed: Notify::new() };
        client.begin_wait();
        client
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// From now on, the next move is the client's.
    pub(super) fn begin_wait(&self) {
        let now = Instant::now();
        self.state().wait = Some(Wait { began: now, last_progress: now });
    }

    /// From now on, the next move is the server's.
    pub(super) fn end_wait(&self) {
        self.state().wait = None;
    }

    pub(super) fn wait(&self) -> Option<Wait> {
        self.state().wait
    }

    pub(super) fn on_written(&self, bytes: usize) {
        self.state().on_moved(bytes);
    }

    pub(super) fn on_read(&self, bytes: usize) {
        let mut state = self.state();
        state.on_moved(bytes);
        state.unparsed = state.unparsed.saturating_add(bytes);
        state.sent_large_head |= state.unparsed > SMALL_HEAD_BYTES;
    }

    pub(super) fn on_parsed(&self) {
        self.state().unparsed = 0;
    }

    /// The buffer that took such a head keeps its size until the connection ends.
    pub(super) fn sent_large_head(&self) -> bool {
        self.state().sent_large_head
    }

    /// Has the connection closed, whatever it is doing.
    pub(super) fn dismiss(&self) {
        self.dismissed.notify_one();
    }

    pub(super) async fn dismissed(&self) {
        self.dismissed.notified().await;
    }

    /// Resolves once a wait has made no progress for `limit`.
    pub(super) async fn stalled_for(&self, limit: Duration) {
        self.overdue(limit, |wait| wait.last_progress).await;
    }

    /// Resolves once a wait has lasted `limit`, with or without progress.
    pub(super) async fn awaited_for(&self, limit: Duration) {
        self.overdue(limit, |wait| wait.began).await;
    }

    async fn overdue(&self, limit: Duration, since: fn(Wait) -> Instant) {
        loop {
            let now = Instant::now();
            let deadline = self.wait().map_or(now, since) + limit;
            if deadline <= now {
                return;
            }
            sleep_until(deadline).await;
        }
    }
}

impl State {
    fn on_moved(&mut self, bytes: usize) {
        self.moved += bytes;
        if self.moved >= PROGRESS_BYTES {
            self.moved = 0;
            if let Some(wait) = &mut self.wait {
                wait.last_progress = Instant::now();
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::{sleep, timeout};

    use super::*;

    const LIMIT: Duration = Duration::from_secs(10);

    async fn time_to_stall(bytes_a_second: usize) -> u64 {
        let (client, began) = (Client::new(), Instant::now());
        let feed = async {
            for _ in 0..100 {
                sleep(Duration::from_secs(1)).await;
                client.on_written(bytes_a_second);
            }
        };
        tokio::select! {
            () = client.stalled_for(LIMIT) => {}
            () = feed => {}
        }
        began.elapsed().as_secs()
    }

    #[tokio::test(start_paused = true)]
    async fn a_trickle_is_a_stall_and_a_steady_transfer_is_not() {
        assert_eq!(time_to_stall(100).await, 10);
        assert_eq!(time_to_stall(PROGRESS_BYTES / 4).await, 100);
    }

    #[tokio::test(start_paused = true)]
    async fn a_client_that_waits_for_the_server_is_never_overdue() {
        let client = Client::new();
        client.end_wait();
        assert!(timeout(LIMIT * 100, client.awaited_for(LIMIT)).await.is_err());
        client.begin_wait();
        assert!(timeout(LIMIT * 2, client.awaited_for(LIMIT)).await.is_ok());
    }
}
