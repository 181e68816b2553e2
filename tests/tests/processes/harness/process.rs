//! A child process and its output.

use std::fs;
use std::io::PipeWriter;
use std::process::{Child, Command, ExitStatus, Stdio};

use rustix::process::{Pid, Signal, kill_process};
use tempfile::NamedTempFile;

use super::{wait_for, wait_until};

pub(crate) fn raft_kv() -> Command {
    Command::new(env!("CARGO_BIN_EXE_raft-kv-under-test"))
}

/// Runs `command` after a line of shell, such as a `ulimit`.
pub(crate) fn under_shell(line: &str, command: &Command) -> Command {
    let mut shell = Command::new("sh");
    shell.args(["-c", &format!(r#"{line} && exec "$0" "$@""#)]);
    shell.arg(command.get_program()).args(command.get_args());
    shell
}

pub(crate) struct Process {
    child: Child,
    /// Both stdout and stderr.
    output: NamedTempFile,
}

impl Process {
    pub(crate) fn spawn(command: &mut Command) -> Process {
        let output = NamedTempFile::new().unwrap();
        let file = || output.as_file().try_clone().unwrap();
        command.env_remove("RUST_LOG").stdin(Stdio::piped()).stdout(file()).stderr(file());
        Process { child: command.spawn().unwrap(), output }
    }

    /// Its stdout and stderr go to `pipe`, so `output` stays empty.
    pub(crate) fn spawn_into(command: &mut Command, pipe: PipeWriter) -> Process {
        command.env_remove("RUST_LOG").stdin(Stdio::piped());
        command.stdout(pipe.try_clone().unwrap()).stderr(pipe);
        Process { child: command.spawn().unwrap(), output: NamedTempFile::new().unwrap() }
    }

    pub(crate) fn pid(&self) -> Pid {
        Pid::from_child(&self.child)
    }

    pub(crate) fn signal(&mut self, signal: Signal) {
        assert!(self.is_running(), "it has already ended");
        kill_process(self.pid(), signal).unwrap();
    }

    pub(crate) fn is_running(&mut self) -> bool {
        self.child.try_wait().unwrap().is_none()
    }

    #[track_caller]
    pub(crate) fn wait(&mut self) -> ExitStatus {
        wait_for("a process to end", || self.child.try_wait().unwrap())
    }

    pub(crate) fn output(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.output.path()).unwrap()).into_owned()
    }

    #[track_caller]
    pub(crate) fn wait_to_say(&mut self, words: &str) {
        wait_until(&format!("a process to say {words:?}"), || {
            let running = self.is_running();
            let said = self.output().contains(words);
            assert!(said || running, "it ended without saying {words:?}");
            said
        });
    }

    /// Checks that it exits with an error, and says one line that holds all of `words`.
    #[track_caller]
    pub(crate) fn assert_refused(mut self, words: &[&str]) {
        let (exit, output) = (self.wait(), self.output());
        assert!(matches!(exit.code(), Some(1 | 2)), "{exit}");
        assert_eq!(output.lines().count(), 1);
        assert!(words.iter().all(|word| output.contains(word)), "expected {words:?}");
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if std::thread::panicking() {
            let output = self.output();
            let lines: Vec<_> = output.lines().collect();
            let tail = lines[lines.len().saturating_sub(40)..].join("\n");
            eprintln!("--- process {} said:\n{tail}", self.child.id());
        }
    }
}
