//! Standard output and standard error. Everything goes through here, because a direct write to a
//! full pipe would freeze the node.

use std::backtrace::{Backtrace, BacktraceStatus};
use std::io::{self, IsTerminal};
use std::sync::Arc;

use tracing_subscriber::EnvFilter;
use tracing_subscriber::filter::{Directive, LevelFilter};

use super::line_queue::LineQueue;

#[derive(Clone)]
pub(super) struct Console {
    stdout: Arc<LineQueue>,
    stderr: Arc<LineQueue>,
}

impl Console {
    /// Also takes over the log and the reports of panics.
    pub(super) fn install() -> io::Result<Console> {
        let (stdout, stderr) = (LineQueue::new(io::stdout())?, LineQueue::new(io::stderr())?);
        let console = Console { stdout: stdout.into(), stderr: stderr.into() };
        report_panics(console.stderr.clone());
        start_logging(console.stderr.clone());
        Ok(console)
    }

    /// Prints a line on standard output.
    pub(super) fn say(&self, line: impl std::fmt::Display) {
        self.stdout.send(format!("{line}\n"));
    }

    pub(super) fn dropped_lines(&self) -> u64 {
        self.stdout.dropped() + self.stderr.dropped()
    }

    /// Writes what is left, with `complaint` as the last line, or gives up within seconds.
    pub(super) fn close(&self, complaint: Option<String>) {
        self.stdout.close(None);
        self.stderr.close(complaint);
    }
}

fn report_panics(stderr: Arc<LineQueue>) {
    std::panic::set_hook(Box::new(move |panic| {
        let (thread, trace) = (std::thread::current(), Backtrace::capture());
        let mut report = format!("thread '{}' {panic}\n", thread.name().unwrap_or("unnamed"));
        if trace.status() == BacktraceStatus::Captured {
            report += &trace.to_string();
        }
        stderr.send(report);
        // The process may end next.
        stderr.flush();
    }));
}

fn start_logging(stderr: Arc<LineQueue>) {
    // The filter would print its own complaints about these, straight to standard error.
    let wanted = std::env::var(EnvFilter::DEFAULT_ENV).unwrap_or_default();
    let (valid, invalid): (Vec<_>, Vec<_>) = (wanted.split(',').filter(|part| !part.is_empty()))
        .partition(|part| part.parse::<Directive>().is_ok());
    for part in invalid {
        stderr.send(format!("raft-kv: ignoring {part:?} in RUST_LOG\n"));
    }
    let filter = EnvFilter::builder().with_default_directive(LevelFilter::INFO.into());
    tracing_subscriber::fmt()
        .with_env_filter(filter.parse_lossy(valid.join(",")))
        .with_target(false)
        .with_ansi(io::stderr().is_terminal())
        .with_writer(stderr)
        // Its own complaints go straight to standard error.
        .log_internal_errors(false)
        .init();
}

/// Causes quote outside text, which may hold line breaks and terminal escapes.
pub(super) fn one_line(text: &str) -> String {
    text.replace(char::is_control, " ")
}

#[cfg(test)]
mod tests {
    use std::io::Read;
    use std::process::{Command, Stdio};
    use std::thread;
    use std::time::{Duration, Instant};

    use super::*;

    /// A console is installed once in a process, so the test runs itself again with this set.
    const FILLER: &str = "RAFT_KV_TEST_FILLER_BYTES";

    #[test]
    fn a_panic_is_reported_and_does_not_wait_for_a_full_pipe() {
        if let Ok(bytes) = std::env::var(FILLER) {
            Console::install().unwrap().stderr.send(vec![b'.'; bytes.parse().unwrap()]);
            panic!("on purpose");
        }
        for (filler, reported) in [("1", true), ("500000", false)] {
            let mut command = Command::new(std::env::current_exe().unwrap());
            command.args(["a_panic_is_reported", "--nocapture"]).env(FILLER, filler);
            let mut child = command.stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap();
            let deadline = Instant::now() + Duration::from_secs(60);
            while child.try_wait().unwrap().is_none() && Instant::now() < deadline {
                thread::sleep(Duration::from_millis(20));
            }
            let _ = child.kill();
            assert_eq!(child.wait().unwrap().code(), Some(101));
            let mut said = String::new();
            child.stderr.unwrap().read_to_string(&mut said).unwrap();
            assert_eq!(said.contains("on purpose"), reported);
        }
    }
}
