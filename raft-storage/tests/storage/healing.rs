//! Setting a damaged store aside.

use raft_proto::ClusterId;
use raft_storage::{LogState, LogStore, StorageError};

use crate::model::{Model, copy, identity, killed_log, last_segment, open};

fn healed() -> Model {
    let mut identity = identity(1, 99, Some(7));
    identity.replaces_damaged = true;
    Model { state: Some(LogState::new(identity)), entries: Vec::new() }
}

#[tokio::test]
async fn whichever_file_is_lost_the_new_store_stays_in_its_cluster() {
    let (disk, _) = killed_log(1, 2).await;
    for (path, _) in disk.files() {
        let damaged = copy(&disk, 0);
        damaged.delete(&path);
        let mut wal = open(&damaged);
        wal.set_aside(identity(1, 99, Some(8))).await.unwrap().unwrap();
        let state = wal.load().await.unwrap().unwrap();
        assert_eq!(state.identity.cluster, Some(ClusterId(7)));
    }
}

#[tokio::test]
async fn another_nodes_damaged_store_is_left_alone() {
    let (disk, _) = killed_log(1, 2).await;
    disk.flip_bit(&last_segment(&disk), 0);
    let before = disk.files();
    let error = open(&disk).set_aside(identity(2, 99, None)).await.unwrap_err();
    assert!(matches!(error, StorageError::WrongNode { .. }), "{error}");
    assert_eq!(disk.files(), before);
}

#[tokio::test]
async fn a_crash_while_setting_aside_deletes_nothing_and_never_shortens_the_old_log() {
    // The log itself is whole, as when only the snapshot is damaged.
    let (whole, old) = killed_log(5, 12).await;
    let mut outcomes = [0; 2];
    for (seed, operations) in (0..10).flat_map(|seed| (0..45).map(move |at| (seed, at))) {
        let disk = copy(&whole, seed);
        disk.fail_after(operations);
        let finished = open(&disk).set_aside(identity(1, 99, None)).await.is_ok();
        disk.power_loss();
        let files = disk.files();
        for (path, _) in whole.files() {
            let kept = |(other, _): &(std::path::PathBuf, u64)| {
                disk.contents(other) == whole.contents(&path)
            };
            assert!(files.iter().any(kept), "{path:?} is gone after {operations} operations");
        }
        let found = Model::of(&mut open(&disk)).await.unwrap();
        assert!(found == healed() || (found == old && !finished), "{operations}: {found:?}");
        outcomes[usize::from(finished)] += 1;
    }
    assert!(outcomes.iter().all(|count| *count > 0), "{outcomes:?}");
}

#[tokio::test]
async fn setting_aside_survives_a_kill_and_then_a_power_loss_while_it_resumes() {
    let (whole, old) = killed_log(5, 12).await;
    let mut resumed = 0;
    for (first, second) in (0..36).flat_map(|first| (0..36).map(move |second| (first, second))) {
        let disk = copy(&whole, first * 100 + second);
        disk.fail_after(first);
        let finished = open(&disk).set_aside(identity(1, 99, None)).await.is_ok();
        disk.kill();
        disk.fail_after(second);
        let loaded = open(&disk).load().await.ok();
        disk.power_loss();
        let found = Model::of(&mut open(&disk)).await.unwrap();
        assert!(found == healed() || (found == old && !finished), "{first}, {second}: {found:?}");
        assert!(loaded.is_none_or(|state| state == found.state), "{first}, {second}: not durable");
        let kept: Vec<_> = disk.files().iter().map(|(path, _)| disk.contents(path)).collect();
        let is_kept = |(path, _): &(std::path::PathBuf, u64)| kept.contains(&whole.contents(path));
        assert!(found == old || whole.files().iter().all(is_kept), "{first}, {second}");
        resumed += u32::from(!finished && found == healed());
    }
    assert!(resumed > 100, "only {resumed} moves were resumed");
}
