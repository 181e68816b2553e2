//! Writes lines to a stream that may block for ever, such as a pipe that no one reads.

use std::collections::VecDeque;
use std::io::{self, Write};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

const MAX_QUEUED_BYTES: usize = 1 << 20;
/// A write that takes longer shows that no one is reading. Nothing waits for the stream longer.
const WRITE_TIMEOUT: Duration = Duration::from_secs(2);

/// A queue, and a thread that empties it. A line that cannot be written is dropped and counted.
pub(super) struct LineQueue(Arc<Shared>);

#[derive(Default)]
struct Shared {
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    lines: VecDeque<Vec<u8>>,
    bytes: usize,
    writing_since: Option<Instant>,
    dropped: u64,
    closed: bool,
}

impl LineQueue {
    pub(super) fn new(stream: impl Write + Send + 'static) -> io::Result<LineQueue> {
        let shared = Arc::new(Shared::default());
        let writer = shared.clone();
        std::thread::Builder::new().name("output".into()).spawn(move || writer.run(stream))?;
        Ok(LineQueue(shared))
    }

    /// Never waits.
    pub(super) fn send(&self, line: impl Into<Vec<u8>>) {
        let (line, mut state) = (line.into(), self.0.state());
        let stuck = state.writing_since.is_some_and(|since| since.elapsed() >= WRITE_TIMEOUT);
        if state.closed || stuck || state.bytes + line.len() > MAX_QUEUED_BYTES {
            state.dropped += 1;
        } else {
            state.push(line);
            self.0.changed.notify_all();
        }
    }

    pub(super) fn dropped(&self) -> u64 {
        self.0.state().dropped
    }

    /// Waits until all lines are written, or for `WRITE_TIMEOUT`.
    pub(super) fn flush(&self) {
        let state = self.0.state();
        let left = WRITE_TIMEOUT
            .saturating_sub(state.writing_since.map_or(Duration::ZERO, |at| at.elapsed()));
        let busy = |state: &mut State| !state.lines.is_empty() || state.writing_since.is_some();
        drop(self.0.changed.wait_timeout_while(state, left, busy));
    }

    /// Flushes, and lets no line follow `last`. If the reader is slow, `last` goes ahead of the
    /// lines that are left, since it says why the process ends.
    pub(super) fn close(&self, last: Option<String>) {
        self.0.state().closed = true;
        self.flush();
        if let Some(last) = last {
            let mut state = self.0.state();
            state.dropped += state.lines.drain(..).count() as u64;
            state.bytes = 0;
            state.push(last.into());
            drop(state);
            self.0.changed.notify_all();
            self.flush();
        }
    }
}

/// Each write is one line.
impl Write for &LineQueue {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        self.send(line);
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl State {
    fn push(&mut self, line: Vec<u8>) {
        self.bytes += line.len();
        self.lines.push_back(line);
    }
}

impl Shared {
    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn run(&self, mut stream: impl Write) {
        loop {
            let woken = self.changed.wait_while(self.state(), |state| state.lines.is_empty());
            let mut state = woken.unwrap_or_else(PoisonError::into_inner);
            let line = state.lines.pop_front().expect("the wait ends with a line");
            state.bytes -= line.len();
            state.writing_since = Some(Instant::now());
            drop(state);

            let written = stream.write_all(&line).and_then(|()| stream.flush());
            let mut state = self.state();
            state.dropped += u64::from(written.is_err());
            state.writing_since = None;
            self.changed.notify_all();
        }
    }
}

#[cfg(test)]
mod tests {
    use std::io::{BufRead, BufReader};

    use super::*;

    #[test]
    fn every_line_is_either_written_in_order_or_counted() {
        let (reader, writer) = io::pipe().unwrap();
        let queue = LineQueue::new(writer).unwrap();
        let (sent, padding) = (4000, "x".repeat(1000));
        (0..sent).for_each(|n| queue.send(format!("{n} {padding}\n")));
        assert!(queue.dropped() > 0 && queue.0.state().bytes <= MAX_QUEUED_BYTES);

        queue.close(Some("last\n".into()));
        queue.send("too late\n");
        let lines = BufReader::new(reader).lines().map(Result::unwrap);
        let number = |line: String| line.split(' ').next().unwrap().parse().unwrap();
        let written: Vec<u64> = lines.take_while(|line| line != "last").map(number).collect();
        assert!(written.is_sorted());
        assert_eq!(written.len() as u64 + queue.dropped(), sent + 1);
    }
}
