//! Runs a future that may block, without giving it a thread of its own.

use std::sync::Arc;
use std::task::{Context, Wake, Waker};

use tokio::sync::{Notify, Semaphore};

#[derive(Default)]
struct Woken(Notify);

impl Wake for Woken {
    fn wake(self: Arc<Woken>) {
        self.0.notify_one();
    }
}

/// Polls `work` on tokio's blocking pool, with one of `threads` for each poll.
pub(crate) async fn on_pool(threads: Arc<Semaphore>, work: impl Future + Send + 'static) {
    let (mut work, woken) = (Box::pin(work), Arc::new(Woken::default()));
    loop {
        let (permit, waker) = (threads.clone().acquire_owned().await, Waker::from(woken.clone()));
        let poll = move || {
            work.as_mut().poll(&mut Context::from_waker(&waker)).is_pending().then_some(work)
        };
        let Ok(Some(unfinished)) = tokio::task::spawn_blocking(poll).await else { return };
        drop(permit);
        work = unfinished;
        woken.0.notified().await;
    }
}
