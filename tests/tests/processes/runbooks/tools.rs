//! Finds the programs that the manual needs besides our own.

use std::collections::BTreeSet;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, io, thread};

/// Each distinct shell that is installed. There is none if the blocks cannot run at all.
pub(super) fn shells() -> BTreeSet<PathBuf> {
    let Some(sh) = default_shell() else { return BTreeSet::new() };
    let named = ["bash", "dash", "zsh"].into_iter().filter_map(|name| {
        let dirs = env::var_os("PATH").unwrap_or_default();
        let found = env::split_paths(&dirs).find_map(|dir| dir.join(name).canonicalize().ok());
        found.or_else(|| report_missing(name))
    });
    let mut shells: BTreeSet<_> = named.collect();
    if !shells.contains(&sh.canonicalize().unwrap()) {
        shells.insert(sh);
    }
    shells
}

/// `/bin/sh`, if the programs that the blocks call are installed.
pub(super) fn default_shell() -> Option<PathBuf> {
    let works = |program: &str, arguments: &[&str]| {
        Command::new(program).args(arguments).output().is_ok_and(|output| output.status.success())
    };
    // Each is asked for an option that older versions lack.
    if !works("curl", &["--fail-with-body", "--version"]) {
        return report_missing("curl 7.76 or later");
    }
    if !works("openssl", &["req", "-noenc", "-help"]) {
        return report_missing("OpenSSL 3");
    }
    Some(Path::new("/bin/sh").into())
}

fn report_missing(tool: &str) -> Option<PathBuf> {
    assert!(env::var("CI").as_deref() != Ok("true"), "CI needs {tool} to test the runbooks");
    let test = thread::current().name().unwrap_or_default().to_owned();
    let notice = format!("SKIPPED what needs {tool} in {test}: it is not installed\n");
    // The test runner would hide what `eprintln!` prints.
    io::stderr().write_all(notice.as_bytes()).unwrap();
    None
}
