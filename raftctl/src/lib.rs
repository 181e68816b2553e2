//! `raftctl` inspects, verifies, restores and repairs the data directory of any `raft-actor`
//! application, while its node or host is stopped. The command line is the interface.

mod console;
mod directory;
mod error;
mod host;
mod rebuild;
mod report;
mod show;
mod skip;

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Args, Parser, value_parser};
use raft_net::{Network, TcpNetwork};
use raft_proto::{Address, GroupId, Index};
use raft_storage::HostBackup;

use self::error::{Result, is_damage};
use self::host::recover::{HostSurvivor, Losses, finish_skip};
use self::host::{HostDir, open_store};
use self::rebuild::{Rewrite, Survivor};
use self::skip::Target;

/// Works on a raft-actor data directory while its node or host is stopped.
///
/// Exits with 3 if the data is damaged, 2 for a wrong command line, and 1 for any other failure.
#[derive(Debug, Parser)]
#[command(name = "raftctl", version)]
enum Command {
    /// Shows what a data directory or a backup holds. Changes nothing.
    Inspect {
        /// A data directory or a backup.
        path: PathBuf,
        #[command(flatten)]
        group: Group,
        /// Prints one JSON object.
        #[arg(long)]
        json: bool,
    },
    /// Checks every checksum of a data directory or a backup. Changes nothing.
    Verify {
        /// A data directory or a backup.
        path: PathBuf,
        #[command(flatten)]
        group: Group,
    },
    /// Shows the commands in one entry of the log. Changes nothing.
    Show {
        /// A data directory.
        dir: PathBuf,
        #[command(flatten)]
        group: Group,
        /// The entry's index.
        #[arg(long, value_name = "N")]
        entry: u64,
        /// Shows only the command at this position, from 1, and all of it.
        #[arg(long, value_name = "K", value_parser = value_parser!(u32).range(1..))]
        command: Option<u32>,
    },
    /// Makes a new cluster of one node from a backup, or of one host from the hosts' backups.
    Restore {
        /// A node's backup, or backups of hosts that hold every group between them.
        #[arg(required = true, value_name = "BACKUP")]
        backups: Vec<PathBuf>,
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
        /// For hosts: goes on without the groups that no backup holds whole. Their data is lost.
        #[arg(long)]
        drop_missing: bool,
        /// Goes ahead without asking.
        #[arg(long)]
        yes: bool,
    },
    /// Copies a host's replica of one group, as a lone node's data. Changes nothing on the host.
    Export {
        /// The host's data directory.
        dir: PathBuf,
        /// The group's number.
        #[arg(long, value_name = "G", value_parser = value_parser!(u64).range(..GroupId::RESERVED.0))]
        group: u64,
        /// The new node's data directory, which must hold no log.
        #[arg(long, value_name = "DIR")]
        data: PathBuf,
    },
    /// Makes a new cluster of one node or host from a survivor, after a quorum is lost for good.
    Recover(Recovery),
    /// Recovers a node as `recover` does, without a command that stops every node.
    Skip {
        #[command(flatten)]
        recovery: Recovery,
        #[command(flatten)]
        group: Group,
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
struct Group {
    /// On a host: the group's number, or `directory` for the hosts' own group.
    #[arg(long = "group", value_name = "G", value_parser = host::parse_group)]
    id: Option<GroupId>,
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
    #[command(flatten)]
    losses: Losses,
}

impl Recovery {
    /// With a `skip`, it also takes something out of an entry, of a lone node or of a group.
    fn run(self, skip: Option<(Option<GroupId>, Index, Target)>) -> Result<()> {
        let Recovery { dir, address, yes, losses, .. } = self;
        if finish_skip(&dir, yes)? {
            return Ok(());
        }
        let address = address.map(Address::from);
        let group = skip.as_ref().and_then(|(group, ..)| *group);
        let rewrite =
            |(group, index, target)| skip::rewrite(open_store(&dir, group)?, index, target);
        let skipped = skip.map(rewrite).transpose()?;
        if HostDir::is_at(&dir)? {
            let rewrite = group.zip(skipped);
            return HostSurvivor::new(&dir, address, losses)?.recover(rewrite, yes);
        }
        let (found, rewrite) = match skipped {
            Some(skipped) => skipped,
            None => (open_store(&dir, None)?.read()?, Rewrite::default()),
        };
        Survivor::new(&dir, found, address)?.recover(rewrite, yes)
    }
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
            Command::Inspect { path, group, json } => report::inspect(&path, group.id, json),
            Command::Verify { path, group } => report::verify(&path, group.id),
            Command::Show { dir, group, entry, command } => {
                show::show(&dir, group.id, Index(entry), command)
            }
            Command::Restore { backups, data, id, address, drop_missing, yes, .. } => {
                match &backups[..] {
                    [backup] if HostBackup::open(backup)?.is_none() => {
                        rebuild::restore(backup, &data, id.into(), address.into(), yes)
                    }
                    _ => host::restore::restore(
                        &backups,
                        &data,
                        id.into(),
                        address.into(),
                        drop_missing,
                        yes,
                    ),
                }
            }
            Command::Export { dir, group, data } => {
                host::export::export(&dir, GroupId(group), &data)
            }
            Command::Recover(recovery) => recovery.run(None),
            Command::Skip { recovery, group, entry, command, timer, .. } => {
                let target = timer.map(Target::Timer).or(command.map(Target::Command));
                recovery.run(Some((group.id, Index(entry), target.unwrap_or(Target::AllCommands))))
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
