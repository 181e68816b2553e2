//! A replicated key-value store with an HTTP interface. `docs/raft-kv.md` is its manual.
//!
//! Read `store` first, which is the state machine, then `serve`, which starts the node, then
//! `http/keys` and `http/cluster`, which call it. `shards` has what `--shards` adds.

mod args;
mod console;
mod demo;
mod http;
mod line_queue;
mod listen;
mod metrics;
mod open_files;
mod serve;
mod service;
mod shards;
mod signals;
mod store;

use std::io::{self, Write};
use std::process::ExitCode;

use raft_actor::BoxError;
use tokio::runtime::Builder;

use self::args::Args;
use self::console::{Console, one_line};

/// Runs the command line.
pub fn main() -> ExitCode {
    let complaint = |error: &str| format!("raft-kv: {}\n", one_line(error));
    // No signal is caught yet, so a blocked write does not keep the process from being stopped.
    let refuse = |error: &str, code| {
        let _ = io::stderr().write_all(complaint(error).as_bytes());
        ExitCode::from(code)
    };
    let args = match Args::from_command_line() {
        Ok(args) => args,
        Err(misuse) => return refuse(&misuse, 2),
    };
    let console = match Console::install() {
        Ok(console) => console,
        Err(error) => return refuse(&format!("cannot start a thread: {error}"), 1),
    };
    let error = run(args, &console).err();
    console.close(error.as_ref().map(|error| complaint(&error.to_string())));
    ExitCode::from(u8::from(error.is_some()))
}

fn run(args: Args, console: &Console) -> Result<(), BoxError> {
    open_files::raise_limit();
    let threads = match &args {
        Args::Serve(flags) => flags.threads(),
        Args::Demo { .. } => 1,
    };
    let runtime = match threads {
        1 => Builder::new_current_thread().enable_all().build()?,
        _ => Builder::new_multi_thread().worker_threads(threads).enable_all().build()?,
    };
    let outcome = match args {
        Args::Serve(flags) => runtime.block_on(serve::run(*flags, console)),
        Args::Demo { keep } => runtime.block_on(demo::run(keep, console)),
    };
    // Dropping the runtime would wait for a name lookup or a disk that hangs.
    runtime.shutdown_background();
    outcome
}
