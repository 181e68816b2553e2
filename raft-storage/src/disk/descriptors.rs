//! A lack of file descriptors, which passes as soon as something else closes one.

use std::io;
use std::time::{Duration, Instant};

/// These are the same on every Unix, and `ErrorKind` has no name for them.
const ENFILE: i32 = 23;
const EMFILE: i32 = 24;

pub(crate) const RETRY_INTERVAL: Duration = Duration::from_millis(20);
/// How long a read of the log waits. It is longer than an idle client may keep a descriptor.
pub(crate) const READ_TIMEOUT: Duration = Duration::from_secs(120);
/// Short enough not to hold up a shutdown. The node tries a failed snapshot again later.
const PATIENCE: Duration = Duration::from_secs(3);

pub(crate) fn are_lacking(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(ENFILE | EMFILE))
}

/// Keeps an error from being taken for a lack of descriptors. A failed sync must never be tried
/// again, whatever code the file system gave it.
pub(crate) fn never_retry(error: io::Error) -> io::Error {
    if are_lacking(&error) { io::Error::other(error) } else { error }
}

/// Repeats `open` for a short while, for as long as it lacks a descriptor. It blocks.
pub(crate) fn wait_for<T>(mut open: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    let deadline = Instant::now() + PATIENCE;
    loop {
        match open() {
            Err(error) if are_lacking(&error) && Instant::now() < deadline => {
                std::thread::sleep(RETRY_INTERVAL);
            }
            outcome => return outcome,
        }
    }
}
