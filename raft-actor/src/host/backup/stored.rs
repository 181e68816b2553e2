//! What `raftctl` needs to know of a host's directory of groups.

use std::io::Read;
use std::sync::OnceLock;

use raft_proto::{Address, ClusterId, Entry, NodeId, Payload, Replica};
use raft_storage::{GroupList, ListedGroup, SnapshotFile, SnapshotHeader, Snapshots};

use crate::apply::{Bookmark, Capture, read_bookmark};
use crate::host::directory::{Command, Directory, Founding, Record};
use crate::membership::host_address;
use crate::stored::{self, Commands};
use crate::{BoxError, Encoding, Replicated, StateMachine};

/// The address by which a group's membership knows its replica on this host.
pub fn replica_address(host: NodeId) -> Address {
    host_address(host)
}

pub(super) fn list(directory: &Directory, cluster: ClusterId) -> GroupList {
    let listed = |record: &Record| ListedGroup {
        cluster: record.cluster,
        replicas: record.replicas.unwrap_or(record.target().len()),
        is_importing: record.awaits_import(),
    };
    GroupList {
        cluster,
        revision: directory.revision(),
        groups: directory.groups().map(|(group, record)| (group, listed(record))).collect(),
        deleted: directory.deleted().clone(),
    }
}

/// The groups that the directory has after `snapshot` and the `entries` that follow it.
pub fn read_directory(
    cluster: ClusterId,
    snapshot: Option<&SnapshotFile>,
    entries: &[Entry],
) -> Result<GroupList, BoxError> {
    let mut directory = Directory::default();
    if let Some(file) = snapshot {
        let (mut reader, mut state) = (file.reader(), Vec::new());
        read_bookmark(&mut reader)?;
        reader.read_to_end(&mut state)?;
        directory = Encoding::decode_tagged(&state)?;
    }
    for entry in entries {
        let Payload::Command(payload) = &entry.payload else { continue };
        let commands = Commands::parse(payload)?;
        for (_, command) in commands.iter() {
            if let stored::Command::Apply { encoded, .. } = command {
                // A command that is rejected changes nothing, here as on a host.
                let _ = Replicated::apply(&mut directory, commands.encoding().decode(encoded)?);
            }
        }
    }
    Ok(list(&directory, cluster))
}

/// Writes the snapshot of a directory in which `host` alone holds every group of `list`. No group has
/// founders, so none can be founded again. None is pinned, so each grows as hosts are added.
pub fn write_directory(
    list: &GroupList,
    host: Replica,
    header: SnapshotHeader,
    snapshots: &Snapshots,
) -> Result<(), BoxError> {
    let create = |group, cluster, replicas| {
        let founding = Founding { voters: vec![host], ..Founding::default() };
        let record = Record { founding: None, ..Record::new(cluster, founding, Some(replicas)) };
        Command::Create { group, record, limit: usize::MAX }
    };
    let deleted =
        list.deleted.iter().flat_map(|&it| [create(it, list.cluster, 1), Command::Delete(it)]);
    let created = list.groups.iter().map(|(group, it)| create(*group, it.cluster, it.replicas));
    let mut directory = Directory::default();
    for command in deleted.chain(created) {
        Replicated::apply(&mut directory, command)
            .map_err(|rejection| format!("the list of groups contradicts itself: {rejection:?}"))?;
    }
    let capture = Capture::new(header, Bookmark::default(), directory.snapshot()?);
    capture.write_in(snapshots, &OnceLock::new()).map(drop)
}
