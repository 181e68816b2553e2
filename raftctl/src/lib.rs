//! `raftctl` inspects, verifies, restores and recovers the data directory of any `raft-actor`
//! application, while its node is stopped. The command line is the interface.

mod console;
mod directory;
mod rebuild;
mod report;

use std::error::Error;
use std::ffi::OsString;
use std::io;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::Parser;
use raft_net::{Network, TcpNetwork};
use raft_storage::StorageError;

type Result<T> = std::result::Result<T, Box<dyn Error>>;

/// Works on a raft-actor data directory while its node is stopped.
///
/// Exits with 3 if the data is damaged, 2 for a wrong command line, and 1 for any other failure.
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

/// The exit code that tells a script damaged data from any other failure.
const DAMAGED: u8 = 3;

fn is_damage(error: &(dyn Error + 'static)) -> bool {
    let read = error.downcast_ref::<io::Error>().and_then(|error| error.get_ref());
    let storage = read.and_then(|inner| inner.downcast_ref()).or_else(|| error.downcast_ref());
    storage.is_some_and(StorageError::is_corruption)
}

/// Runs the command. The first argument is the program's name.
#[doc(hidden)]
pub fn run(arguments: impl IntoIterator<Item: Into<OsString> + Clone>) -> ExitCode {
    let outcome = match Command::parse_from(arguments) {
        Command::Restore { address, other_network: false, .. }
        | Command::Recover { address: Some(address), other_network: false, .. }
            if let Err(error) =
                TcpNetwork::new("").insecure().check_address(&(&address).into()) =>
        {
            Err(format!("{error}; for a network other than TCP, pass --other-network").into())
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
            if is_damage(&*error) { DAMAGED.into() } else { ExitCode::FAILURE }
        }
    }
}
