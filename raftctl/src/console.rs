//! Talking to the operator.

use std::io::{self, IsTerminal, Write};
use std::time::{Duration, Instant};

use crate::error::Result;

/// Prints a line. A reader that has gone, such as `head`, is no error.
pub(crate) fn say(text: &str) -> Result<()> {
    match writeln!(io::stdout(), "{text}") {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}

/// Shows the plan, and fails unless the operator agrees to it.
pub(crate) fn confirm(plan: &str, yes: bool) -> Result<()> {
    say(plan)?;
    if yes {
        return Ok(());
    }
    if !io::stdin().is_terminal() {
        return Err(
            "nothing was changed: there is no terminal to ask on; pass --yes to go ahead".into()
        );
    }
    eprint!("Type yes to go ahead: ");
    let mut answer = String::new();
    io::stdin().read_line(&mut answer)?;
    if answer.trim().eq_ignore_ascii_case("yes") {
        Ok(())
    } else {
        Err("nothing was changed".into())
    }
}

/// Prints how far a piece of work has got, once a second. Short work prints nothing.
pub(crate) struct Progress {
    label: &'static str,
    total: u64,
    done: u64,
    shown_at: Instant,
}

impl Progress {
    pub(crate) fn new(label: &'static str, total: u64) -> Progress {
        Progress { label, total, done: 0, shown_at: Instant::now() }
    }

    pub(crate) fn add(&mut self, amount: u64) {
        self.done += amount;
        if self.shown_at.elapsed() >= Duration::from_secs(1) {
            self.shown_at = Instant::now();
            eprintln!("{}: {:.0}%", self.label, 100.0 * self.done as f64 / self.total as f64);
        }
    }
}
