//! A group's snapshots: small ones in the log, and large ones in files.

use raft_proto::{GroupId, LogId};
use raft_storage::Snapshots;
use raft_storage::disk::MemoryDisk;
use tokio::task::JoinSet;

use super::model::*;
use super::watched::Watched;
use crate::model::identity;

fn snapshot_files(disk: &MemoryDisk) -> usize {
    disk.files()
        .iter()
        .filter(|(path, _)| path.to_str().unwrap().starts_with("data/group-"))
        .count()
}

#[tokio::test(start_paused = true)]
async fn an_open_snapshot_outlasts_cleaning_a_newer_one_removal_and_healing() {
    for (size, ending) in
        [SMALL, LARGE].into_iter().flat_map(|size| (0..3).map(move |it| (size, it)))
    {
        let (disk, mut group) = (MemoryDisk::new(0), Group::default());
        let log = open(&disk).await;
        let mut store = log.store(GroupId(1));
        group.append(&mut store, b"first").await.unwrap();
        group.compact(&mut store, &vec![1; size]).await.unwrap();
        assert_eq!(snapshot_files(&disk), usize::from(size == LARGE));
        let file = store.snapshots().open(LogId::new(1, 1)).unwrap();
        churn(&log, 20_000).await.unwrap();
        assert_eq!(body(&file).unwrap(), vec![1; size]);

        match ending {
            0 => {
                group.append(&mut store, b"second").await.unwrap();
                group.compact(&mut store, &[2; SMALL]).await.unwrap();
            }
            1 => {
                store.close().await.unwrap();
                log.remove(GroupId(1)).await.unwrap();
            }
            _ => drop(store.set_aside(identity(1, 12, None)).await.unwrap()),
        }
        churn(&log, 20_000).await.unwrap();
        assert_eq!(snapshot_files(&disk), 0);
        assert!(store.snapshots().open(LogId::new(1, 1)).unwrap_err().is_corruption());
        assert_eq!(body(&file).unwrap(), vec![1; size], "ending {ending}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_large_snapshot_is_received_across_a_restart() {
    let (disk, mut group, last) = (MemoryDisk::new(0), Group::default(), LogId::new(1, 9));
    let sent = take_snapshot(&Snapshots::in_memory(), last, &[5; 5000]).unwrap();
    let log = open(&disk).await;
    let mut store = log.store(GroupId(1));
    group.vote(&mut store).await.unwrap();
    store.snapshots().receive(sent.id()).unwrap().append(&sent.read_raw(0, 3000).unwrap()).unwrap();
    disk.kill();

    let log = open(&disk).await;
    let mut store = log.store(GroupId(1));
    store.snapshots().clean(None).unwrap();
    let mut incoming = store.snapshots().receive(sent.id()).unwrap();
    assert_eq!(incoming.received(), 3000);
    incoming.append(&sent.read_raw(3000, 3000).unwrap()).unwrap();
    incoming.finish().unwrap();
    (group.state().snapshot, group.snapshot) = (Some(last), Some(vec![5; 5000]));
    group.vote(&mut store).await.unwrap();
    disk.power_loss();
    assert_eq!(Group::of(&open(&disk).await, GroupId(1)).await.unwrap(), group);
}

#[tokio::test(start_paused = true)]
async fn a_second_snapshot_of_the_current_index_leaves_the_stored_one() {
    for (first, second) in [(SMALL, SMALL), (SMALL, LARGE), (LARGE, SMALL), (LARGE, LARGE)] {
        let (disk, mut group) = (MemoryDisk::new(0), Group::default());
        let log = open(&disk).await;
        let mut store = log.store(GroupId(1));
        group.append(&mut store, b"first").await.unwrap();
        group.compact(&mut store, &vec![1; first]).await.unwrap();
        let late = take_snapshot(&store.snapshots(), LogId::new(1, 1), &vec![2; second]).unwrap();
        assert_eq!(body(&late).unwrap(), vec![2; second]);
        assert_eq!(snapshot_files(&disk), usize::from(first == LARGE));
        disk.power_loss();
        assert_eq!(Group::of(&open(&disk).await, GroupId(1)).await.unwrap(), group);
    }
}

#[tokio::test(start_paused = true)]
async fn late_work_of_a_removed_replica_cannot_touch_the_snapshots_of_the_next() {
    let log = open(&MemoryDisk::new(0)).await;
    Group::default().vote(&mut log.store(GroupId(1))).await.unwrap();
    let old = log.store(GroupId(1)).snapshots();
    log.remove(GroupId(1)).await.unwrap();
    let (mut store, mut group) = (log.store(GroupId(1)), Group::default());
    group.append(&mut store, b"first").await.unwrap();
    group.compact(&mut store, &[1; LARGE]).await.unwrap();
    drop(store);
    old.prune(LogId::new(1, 9)).unwrap();
    take_snapshot(&old, LogId::new(1, 1), &[2; LARGE]).unwrap_err();
    assert_eq!(Group::of(&log, GroupId(1)).await.unwrap(), group);
}

#[tokio::test]
async fn many_groups_with_open_snapshots_cost_no_descriptors_and_no_listings() {
    const GROUPS: u64 = 600;
    let disk = MemoryDisk::new(0);
    let watched = Watched::new(&disk);
    let log = log_on(watched.clone());
    log.open(HOST, false).await.unwrap();
    let mut writes = JoinSet::new();
    for id in 0..GROUPS {
        let (mut store, mut group) = (log.store(GroupId(id)), Group::default());
        writes.spawn(async move {
            group.append(&mut store, b"first").await.unwrap();
            group
                .compact(&mut store, &vec![1; if id % 4 == 0 { LARGE } else { SMALL }])
                .await
                .unwrap();
        });
    }
    writes.join_all().await;
    log.close().await.unwrap();
    assert_eq!(watched.open_files(), 0);

    let lists = watched.lists.count();
    log.open(HOST, false).await.unwrap();
    let mut files = Vec::new();
    for id in (0..GROUPS).map(GroupId) {
        let mut store = log.store(id);
        let last = store.load().await.unwrap().unwrap().snapshot;
        files.push(store.snapshots().open(last.unwrap()).unwrap());
        store.snapshots().clean(last).unwrap();
    }
    files.iter().for_each(|file| file.verify().unwrap());
    // The manifest, the reserve, the last segment and 16 others.
    assert!(segments(&disk).len() > 30 && watched.open_files() <= 19, "{}", watched.open_files());
    assert_eq!(watched.lists.count() - lists, 2);
}
