//! Damage harms the groups whose live data it hits, and no others. It never passes for older data.

use std::collections::BTreeSet;
use std::path::Path;

use raft_proto::{ClusterId, GroupId, Index, NodeId, Replica};
use raft_storage::disk::MemoryDisk;
use raft_storage::{HostLog, LogState, StorageError};

use super::model::*;
use crate::model::{copy, identity};

/// Three groups over two segments. Each has a vote, entries and a snapshot, and dead ones too.
async fn killed_host() -> (MemoryDisk, Host) {
    let (disk, mut host) = (MemoryDisk::new(0), Host::default());
    let log = log_on(disk.process()).segment_bytes(1150);
    log.open(HOST, false).await.unwrap();
    let [mut a, mut b, mut c] = [1, 2, GroupId::DIRECTORY.0].map(|id| log.store(GroupId(id)));
    let [mut x, mut y, mut z] = <[Group; 3]>::default();
    tokio::try_join!(
        x.append(&mut a, b"DEAD"),
        y.append(&mut b, b"DEAD"),
        z.append(&mut c, b"LIVE")
    )
    .unwrap();
    tokio::try_join!(x.compact(&mut a, b"LIVE"), y.compact(&mut b, b"DEAD")).unwrap();
    y.append(&mut b, b"DEAD").await.unwrap();
    y.compact(&mut b, b"LIVE").await.unwrap();
    tokio::try_join!(x.append(&mut a, b"LIVE"), y.vote(&mut b), z.vote(&mut c)).unwrap();
    host.0.extend([(GroupId(1), x), (GroupId(2), y), (GroupId::DIRECTORY, z)]);
    disk.kill();
    assert_eq!(segments(&disk).len(), 2);
    (disk, host)
}

/// The groups that are damaged. All others must be as they were.
async fn damaged(log: &HostLog, host: &Host) -> Vec<GroupId> {
    assert!(log.groups().iter().eq(host.0.keys()));
    let mut damaged = Vec::new();
    for (id, group) in &host.0 {
        let loaded = log.store(*id).load().await;
        match loaded {
            Ok(_) => assert_eq!(Group::of(log, *id).await.unwrap(), *group),
            Err(error) if error.is_corruption() => damaged.push(*id),
            Err(error) => panic!("{error}"),
        }
    }
    assert_eq!(log.damaged(), damaged);
    damaged
}

#[tokio::test(start_paused = true)]
async fn a_flipped_bit_in_any_byte_damages_at_most_the_group_whose_live_data_it_is() {
    let (disk, host) = killed_host().await;
    disk.delete(Path::new("data/host.reserve"));
    let (mut hit, mut live, mut dead) = (BTreeSet::new(), 0, 0);
    for (path, size) in disk.files() {
        let bytes = disk.contents(&path).unwrap();
        for at in 0..size {
            let disk = copy(&disk, 0);
            disk.flip_bit(&path, at * 8 + at % 8);
            let log = log_on(disk.process()).read_only();
            log.open(HOST, false).await.unwrap_or_else(|error| panic!("byte {at}: {error}"));
            let damaged = damaged(&log, &host).await;
            assert!(damaged.len() <= 1, "byte {at} of {path:?} damages {damaged:?}");
            if bytes[at as usize..].starts_with(b"LIVE") {
                assert_eq!(damaged.len(), 1, "byte {at} of {path:?}");
                live += 1;
            } else if bytes[at as usize..].starts_with(b"DEAD") {
                assert_eq!(damaged, [], "byte {at} of {path:?}");
                dead += 1;
            }
            hit.extend(damaged);
        }
    }
    assert_eq!((hit.len(), live, dead), (3, 4, 4));
}

#[tokio::test(start_paused = true)]
async fn a_damaged_vote_is_never_taken_back_and_set_aside_heals_only_its_group() {
    let (disk, mut host) = (MemoryDisk::new(0), Host::default());
    let log = open(&disk).await;
    let mut store = log.store(GroupId(1));
    host.group(1).append(&mut store, b"first").await.unwrap();
    host.group(1).compact(&mut store, &[1; LARGE]).await.unwrap();
    host.group(1).append(&mut store, b"evidence").await.unwrap();
    host.group(2).append(&mut log.store(GroupId(2)), b"other").await.unwrap();
    host.group(1).state().hard_state.vote = Some(Replica::new(2, u64::from_le_bytes(*b"the vote")));
    host.group(1).vote(&mut store).await.unwrap();
    disk.kill();
    assert_eq!(damage(&disk, b"the vote"), 1);

    for operations in 0.. {
        let disk = copy(&disk, operations);
        let log = open(&disk).await;
        assert_eq!(damaged(&log, &host).await, [GroupId(1)]);
        let mut store = log.store(GroupId(1));
        assert!(Group::default().vote(&mut store).await.unwrap_err().is_corruption());
        let refused = store.set_aside(identity(2, 12, None)).await.unwrap_err();
        assert!(matches!(refused, StorageError::WrongNode { .. }), "{refused}");

        disk.fail_after(operations);
        let aside = store.set_aside(identity(1, 12, None)).await;
        if let Ok(aside) = &aside {
            let folder = &aside.as_ref().unwrap().moved_to;
            let copied = disk.contents(&folder.join("host-0000000000000000.wal")).unwrap();
            assert!(copied.windows(8).any(|bytes| bytes == b"evidence"));
            assert!(disk.contents(&folder.join("group-1-raft-0000000000000001-1.snap")).is_some());
        }
        disk.power_loss();
        let (log, mut healed) = (open(&disk).await, host.clone());
        let mut fresh = identity(1, 12, Some(7));
        fresh.replaces_damaged = true;
        *healed.group(1) = Group::default();
        *healed.group(1).state() = LogState::new(fresh);
        let damaged = damaged(&log, &healed).await;
        if aside.is_ok() {
            return assert_eq!(damaged, []);
        }
        assert!(damaged.iter().all(|id| *id == GroupId(1)) && operations < 100);
    }
}

#[tokio::test(start_paused = true)]
async fn a_damaged_part_that_is_dead_still_truncates() {
    let (disk, mut host) = (MemoryDisk::new(0), Host::default());
    let log = open(&disk).await;
    let (mut store, group) = (log.store(GroupId(1)), host.group(1));
    group.append(&mut store, b"kept").await.unwrap();
    group.append(&mut store, b"overwritten").await.unwrap();
    group.append(&mut store, b"overwritten").await.unwrap();
    group.log.entries.truncate(1);
    group.state().last = Index(1);
    group.state().hard_state.vote = Some(Replica::new(2, u64::from_le_bytes(*b"the cut.")));
    group.append(&mut store, b"new").await.unwrap();
    group.state().hard_state.vote = None;
    group.vote(&mut store).await.unwrap();
    disk.kill();
    assert_eq!(damage(&disk, b"the cut.") + damage(&disk, b"overwritten"), 3);
    assert_eq!(Host::of(&open(&disk).await).await.unwrap(), host);
}

#[tokio::test(start_paused = true)]
async fn a_later_record_shows_that_a_flaw_is_damage_though_the_manifest_is_old() {
    let (disk, mut host) = (MemoryDisk::new(0), Host::default());
    let (log, manifest) = (open(&disk).await, Path::new("data/raft.manifest"));
    host.group(0).vote(&mut log.store(GroupId(0))).await.unwrap();
    let old = disk.contents(manifest).unwrap();
    host.group(1).append(&mut log.store(GroupId(1)), b"acknowledged").await.unwrap();
    host.group(2).append(&mut log.store(GroupId(2)), b"later").await.unwrap();
    disk.kill();
    disk.edit(manifest, |bytes| *bytes = old);
    damage(&disk, b"acknowledged");
    assert_eq!(damaged(&open(&disk).await, &host).await, [GroupId(1)]);
}

#[tokio::test(start_paused = true)]
async fn a_read_that_meets_damage_fails_its_own_group_from_then_on() {
    let (disk, host) = killed_host().await;
    let log = open(&disk).await;
    let segment = segments(&disk).pop().unwrap();
    disk.edit(&segment, |bytes| {
        let at = bytes.windows(4).rposition(|found| found == b"LIVE").unwrap();
        bytes[at] ^= 1;
    });
    assert!(log.store(GroupId(1)).read(Index(2)..Index(3), 1).await.unwrap_err().is_corruption());
    assert_eq!(damaged(&log, &host).await, [GroupId(1)]);
}

type Harm = fn(&MemoryDisk);

/// Each loses a table, so no one can tell which groups it was about.
const HARMS: [Harm; 6] = [
    |disk| disk.delete(&segments(disk)[0]),
    |disk| disk.delete(&segments(disk)[1]),
    |disk| disk.delete(Path::new("data/raft.manifest")),
    |disk| disk.edit(&segments(disk)[0], |bytes| bytes[128..640].fill(0)),
    |disk| disk.edit(&segments(disk)[1], |bytes| bytes[128..].fill(0)),
    |disk| disk.edit(&segments(disk)[1], |bytes| bytes.truncate(200)),
];

#[tokio::test(start_paused = true)]
async fn damage_that_cannot_be_confined_is_refused_untouched_or_heals_the_whole_host() {
    let (disk, _) = killed_host().await;
    for (number, harm) in HARMS.iter().enumerate() {
        let disk = copy(&disk, 0);
        harm(&disk);
        let before = super::directory::contents(&disk);
        assert!(try_open(&disk).await.unwrap_err().is_corruption(), "harm {number}");
        let refused = log_on(disk.process()).open(NodeId(2), true).await.unwrap_err();
        assert!(matches!(refused, StorageError::WrongNode { .. }), "harm {number}: {refused}");
        assert_eq!(super::directory::contents(&disk), before);

        for operations in 0.. {
            let disk = copy(&disk, operations);
            disk.fail_after(operations);
            let aside = log_on(disk.process()).open(HOST, true).await;
            disk.power_loss();
            let log = log_on(disk.process());
            log.open(HOST, true).await.unwrap();
            assert_eq!(log.groups(), [GroupId::DIRECTORY]);
            let mut store = log.store(GroupId::DIRECTORY);
            assert!(store.load().await.unwrap_err().is_corruption());
            store.set_aside(identity(1, 12, None)).await.unwrap();
            let found = store.load().await.unwrap().unwrap().identity;
            assert!(found.replaces_damaged && found.cluster == Some(ClusterId(7)), "{found:?}");
            if let Ok(aside) = aside {
                let folder = aside.unwrap().moved_to;
                for (path, bytes) in
                    before.iter().filter(|(path, _)| !path.ends_with("host.reserve"))
                {
                    assert_eq!(
                        disk.contents(&folder.join(path.file_name().unwrap())).as_ref(),
                        Some(bytes)
                    );
                }
                break;
            }
            assert!(operations < 100);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn after_the_whole_host_heals_no_command_is_in_a_segment_whose_salt_can_be_known() {
    let (disk, _) = killed_host().await;
    HARMS[0](&disk);
    let mut headers = BTreeSet::new();
    for incarnation in [1000, 2000] {
        let disk = copy(&disk, 0);
        let log = log_on(disk.process());
        log.open(HOST, true).await.unwrap();
        log.store(GroupId::DIRECTORY).set_aside(identity(1, incarnation, None)).await.unwrap();
        Group::default().append(&mut log.store(GroupId(1)), b"command").await.unwrap();
        headers.insert(disk.contents(&segments(&disk).pop().unwrap()).unwrap()[..64].to_vec());
    }
    assert_eq!(headers.len(), 2, "the salt does not depend on the new incarnation");
}
