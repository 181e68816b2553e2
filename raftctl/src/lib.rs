//! `raftctl` inspects, verifies, restores and repairs the data directory of any `raft-actor`
//! application, while its node is stopped. The command line is the interface.

mod console;
mod directory;
mod error;
mod rebuild;
mod report;
mod show;
mod skip;

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Args, Parser, value_parser};
use raft_net::{Network, TcpNetwork};
use raft_proto::{Address, Index};

use self::error::{Result, is_damage};
use self::skip::Target;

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
    /// Shows the commands in one entry of the log. Changes nothing.
    Show {
        /// A data directory.
        dir: PathBuf,
        /// The entry's index.
        #[arg(long, value_name = "N")]
        entry: u64,
        /// Shows only the command at this position, from 1, and all of it.
        #[arg(long, value_name = "K", value_parser = value_parser!(u32).range(1..))]
        command: Option<u32>,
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
    Recover(Recovery),
    /// Recovers a node as `recover` does, without a command that stops every node.
    Skip {
        #[command(flatten)]
        recovery: Recovery,
        /// The index of the entry that holds the command.
        #[arg(long, value_name = "N")]
        entry: u64,
        /// The command's position in the entry, from 1.
        #[arg(long, value_name = "K", value_parser = value_parser!(u32).range(1..))]
        #[arg(required_unless_present_any = ["all_commands", "timer"])]
        command: Option<u32>,
        /// Takes out everything in the entry, even if it cannot be read.
        #[arg(long, conflicts_with = "command")]
        all_commands: bool,
        /// Cancels the timer with this key, which fires at the entry, and takes out no command.
        #[arg(long, value_name = "KEY", conflicts_with_all = ["command", "all_commands"])]
        timer: Option<String>,
    },
}

#[derive(Debug, Args)]
struct Recovery {
    /// The node's data directory.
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
}

impl Command {
    fn check_address(&self) -> Result<()> {
        let (address, other_network) = match self {
            Command::Restore { address, other_network, .. } => (Some(address), *other_network),
            Command::Recover(recovery) | Command::Skip { recovery, .. } => {
                (recovery.address.as_ref(), recovery.other_network)
            }
            _ => (None, false),
        };
        let Some(address) = address else { return Ok(()) };
        if address.len() > Address::MAX_LEN {
            return Err(format!("an address has at most {} bytes", Address::MAX_LEN).into());
        }
        match TcpNetwork::new("").insecure().check_address(&address.into()) {
            Err(error) if !other_network => {
                Err(format!("{error}; for a network other than TCP, pass --other-network").into())
            }
            _ => Ok(()),
        }
    }

    fn run(self) -> Result<()> {
        match self {
            Command::Inspect { path, json } => report::inspect(&path, json),
            Command::Verify { path } => report::verify(&path),
            Command::Show { dir, entry, command } => show::show(&dir, Index(entry), command),
            Command::Restore { backup, data, id, address, yes, .. } => {
                rebuild::restore(&backup, &data, id.into(), address.into(), yes)
            }
            Command::Recover(Recovery { dir, address, yes, .. }) => {
                rebuild::recover(&dir, address.map(Into::into), yes)
            }
            Command::Skip {
                recovery: Recovery { dir, address, yes, .. },
                entry,
                command,
                timer,
                ..
            } => {
                let target = timer.map(Target::Timer).or(command.map(Target::Command));
                let target = target.unwrap_or(Target::AllCommands);
                skip::skip(&dir, Index(entry), target, address.map(Into::into), yes)
            }
        }
    }
}

/// The exit codes that let a script tell these from any other failure.
const MISUSED: u8 = 2;
const DAMAGED: u8 = 3;

/// Runs the command. The first argument is the program's name.
#[doc(hidden)]
pub fn run(arguments: impl IntoIterator<Item: Into<OsString> + Clone>) -> ExitCode {
    let command = Command::parse_from(arguments);
    let (error, code) = match command.check_address().map(|()| command.run()) {
        Ok(Ok(())) => return ExitCode::SUCCESS,
        Ok(Err(error)) if is_damage(&*error) => (error, DAMAGED.into()),
        Ok(Err(error)) => (error, ExitCode::FAILURE),
        Err(error) => (error, MISUSED.into()),
    };
    eprintln!("error: {error}");
    code
}
