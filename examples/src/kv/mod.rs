//! A replicated key-value store with an HTTP interface. `docs/raft-kv.md` is its manual.
//!
//! Read `store` first, which is the state machine, then `serve`, which starts the node, then
//! `http/keys` and `http/cluster`, which call it.

mod args;
mod demo;
mod http;
mod listen;
mod metrics;
mod serve;
mod signals;
mod store;

use std::process::ExitCode;

use raft_actor::BoxError;
use tokio::runtime::Builder;

use self::args::Args;

/// Runs the command line.
pub fn main() -> ExitCode {
    let (error, code) = match Args::from_command_line().map(run) {
        Ok(Ok(())) => return ExitCode::SUCCESS,
        Ok(Err(error)) => (error.to_string(), 1),
        Err(misuse) => (misuse, 2),
    };
    eprintln!("raft-kv: {}", one_line(&error));
    ExitCode::from(code)
}

fn run(args: Args) -> Result<(), BoxError> {
    let threads = match &args {
        Args::Serve(flags) => flags.threads(),
        Args::Demo { .. } => 1,
    };
    let runtime = match threads {
        1 => Builder::new_current_thread().enable_all().build()?,
        _ => Builder::new_multi_thread().worker_threads(threads).enable_all().build()?,
    };
    let outcome = match args {
        Args::Serve(flags) => runtime.block_on(serve::run(*flags)),
        Args::Demo { keep } => runtime.block_on(demo::run(keep)),
    };
    // Dropping the runtime would wait for a name lookup or a disk that hangs.
    runtime.shutdown_background();
    outcome
}

/// Causes quote outside text, which may hold line breaks and terminal escapes.
fn one_line(text: &str) -> String {
    text.replace(char::is_control, " ")
}
