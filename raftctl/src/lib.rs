//! `raftctl` inspects, verifies, restores and recovers the data directory of any `raft-actor`
//! application, while its node is stopped. The command line is the interface.

mod console;
mod directory;
mod rebuild;
mod report;

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::Parser;

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

/// Works on a raft-actor data directory while its node is stopped.
#[derive(Debug, Parser)]
#[command(name = "raftctl", version)]
enum Command {
    /// Shows what a data directory or a backup holds. Changes nothing.
    Inspect {
        /// A data directory or a backup.
        path: PathBuf,
        /// Prints one JSON object.
        #[arg(long)]
        json: bool,
    },
    /// Checks every checksum of a data directory or a backup. Changes nothing.
    Verify {
        /// A data directory or a backup.
        path: PathBuf,
    },
    /// Makes a new cluster of one node from a backup.
    Restore {
        /// The backup.
        backup: PathBuf,
        /// The new node's data directory, which must hold no log.
        #[arg(long, value_name = "DIR")]
        data: PathBuf,
        /// The new node's id.
        #[arg(long)]
        id: u64,
        /// Where other nodes will reach it.
        #[arg(long, value_name = "HOST:PORT")]
        address: String,
        /// Accepts an address of any form, for a network other than TCP.
        #[arg(long)]
        other_network: bool,
        /// Goes ahead without asking.
        #[arg(long)]
        yes: bool,
    },
    /// Makes a new cluster of one node from a survivor, after a quorum is lost for good.
    Recover {
        /// The survivor's data directory.
        dir: PathBuf,
        /// Where other nodes will reach it, if that has changed.
        #[arg(long, value_name = "HOST:PORT")]
        address: Option<String>,
        /// Accepts an address of any form, for a network other than TCP.
        #[arg(long)]
        other_network: bool,
        /// Goes ahead without asking.
        #[arg(long)]
        yes: bool,
    },
}

fn is_host_and_port(address: &str) -> bool {
    address.rsplit_once(':').is_some_and(|(host, port)| {
        !host.is_empty()
            && !host.contains(['/', ' '])
            && port.parse::<std::num::NonZeroU16>().is_ok()
    })
}

/// Runs the command. The first argument is the program's name.
#[doc(hidden)]
pub fn run(arguments: impl IntoIterator<Item: Into<OsString> + Clone>) -> ExitCode {
    let outcome = match Command::parse_from(arguments) {
        Command::Restore { address, other_network: false, .. }
        | Command::Recover { address: Some(address), other_network: false, .. }
            if !is_host_and_port(&address) =>
        {
            Err(format!("{address:?} is not HOST:PORT; if it is meant so, pass --other-network")
                .into())
        }
        Command::Inspect { path, json } => report::inspect(&path, json),
        Command::Verify { path } => report::verify(&path),
        Command::Restore { backup, data, id, address, yes, .. } => {
            rebuild::restore(&backup, &data, id.into(), address.into(), yes)
        }
        Command::Recover { dir, address, yes, .. } => {
            rebuild::recover(&dir, address.map(Into::into), yes)
        }
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}
