//! Runs lines in an operator's shell, and answers the commands for which the test stands in.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs, thread};

use super::tools;
use crate::harness::{Process, wait_for};

/// `sleep` is shorter, and ends a loop that has outlived the test.
const PRELUDE: &str = r#"
sleep() { kill -0 $PPID || exit; command sleep 0.1; }
ask_the_test() { echo "$*" > asking; mv asking asked; while [ -e asked ]; do sleep; done; }
"#;

/// Runs `scenario` once for each shell, all at the same time.
pub(super) fn in_every_shell(subject: &str, scenario: impl Fn(PathBuf) + Sync) {
    thread::scope(|scope| {
        for shell in tools::shells() {
            let name = thread::Builder::new().name(format!("{subject} in {}", shell.display()));
            name.spawn_scoped(scope, || scenario(shell)).unwrap();
        }
    });
}

/// A shell that works in `dir`, and ends at the first line that fails.
pub(super) fn command(shell: &Path, dir: &Path, script: &str) -> Command {
    let mut command = Command::new(shell);
    command.arg("-euc").arg(format!("{PRELUDE}{script}"));
    command.current_dir(dir).env_clear().env("HOME", dir).env("PATH", env::var("PATH").unwrap());
    command
}

/// Calls `answer` for each `ask_the_test`. The shell must succeed. Returns its output.
#[track_caller]
pub(super) fn run(mut command: Command, what: &str, mut answer: impl FnMut(&str)) -> String {
    let asked = command.get_current_dir().unwrap().join("asked");
    let mut shell = Process::spawn(&mut command);
    while let Some(request) = wait_for(what, || {
        let request = fs::read_to_string(&asked).ok();
        (request.is_some() || !shell.is_running()).then_some(request)
    }) {
        answer(request.trim());
        fs::remove_file(&asked).unwrap();
    }
    assert!(shell.wait().success(), "failed: {what}");
    shell.output()
}
