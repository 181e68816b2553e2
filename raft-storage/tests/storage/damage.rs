//! Damage to synced data is an error, never a shorter log.

use std::path::Path;

use raft_storage::disk::MemoryDisk;
use raft_storage::{LogStore, StorageError};

use crate::model::{Model, copy, killed_log, last_segment, open};

const MANIFEST: &str = "data/raft.manifest";

async fn several_segments() -> (MemoryDisk, Model) {
    for seed in 0..100 {
        let (disk, model) = killed_log(seed, 12).await;
        if disk.files().len() >= 4 {
            return (disk, model);
        }
    }
    panic!("no seed gives three segments");
}

async fn assert_corrupt(disk: &MemoryDisk, what: &str) {
    let before = disk.files();
    let error = open(disk).load().await.expect_err(what);
    assert!(error.is_corruption(), "{what}: {error}");
    assert_eq!(disk.files(), before, "{what}: a failed recovery changes nothing");
}

#[tokio::test]
async fn a_flipped_bit_in_any_synced_byte_of_a_segment_is_an_error() {
    let (disk, model) = several_segments().await;
    for (path, _) in disk.files().into_iter().filter(|(path, _)| path != Path::new(MANIFEST)) {
        let bytes = disk.contents(&path).unwrap();
        let header_end = 20 + u32::from_le_bytes(bytes[12..16].try_into().unwrap()) as usize;
        let last_used = bytes.iter().rposition(|byte| *byte != 0).unwrap();
        for at in 0..bytes.len() {
            let flipped = copy(&disk, 0);
            flipped.flip_bit(&path, (at * 8 + at % 8) as u64);
            let in_record = at >= header_end.next_multiple_of(4) && at <= last_used;
            if at < header_end || in_record {
                assert_corrupt(&flipped, &format!("byte {at} of {path:?}")).await;
            } else if let Ok(read) = Model::of(&mut open(&flipped)).await {
                assert_eq!(read, model, "padding holds nothing");
            }
        }
    }
}

#[tokio::test]
async fn any_deleted_emptied_halved_or_zeroed_file_is_an_error() {
    for (disk, model) in [several_segments().await, killed_log(1, 2).await] {
        for (path, _) in disk.files() {
            let used = disk.contents(&path).unwrap().iter().rposition(|byte| *byte != 0).unwrap();
            for harm in 0..5 {
                let harmed = copy(&disk, 0);
                match harm {
                    0 => harmed.delete(&path),
                    1 => harmed.edit(&path, Vec::clear),
                    2 => harmed.edit(&path, |bytes| bytes.truncate(used / 2)),
                    3 => harmed.edit(&path, |bytes| bytes.truncate(used)),
                    _ => harmed.edit(&path, |bytes| bytes[used / 2..].fill(0)),
                }
                if path == Path::new(MANIFEST) && harm >= 2 {
                    assert_eq!(
                        Model::of(&mut open(&harmed)).await.unwrap(),
                        model,
                        "one copy is left"
                    );
                } else {
                    assert_corrupt(&harmed, &format!("harm {harm} to {path:?}")).await;
                }
            }
        }
    }
}

#[tokio::test]
async fn either_copy_of_the_manifest_is_enough_and_the_loss_of_both_is_an_error() {
    let (disk, model) = several_segments().await;
    for at in (0..64).chain(512..576) {
        let flipped = copy(&disk, 0);
        flipped.flip_bit(Path::new(MANIFEST), at * 8 + at % 8);
        let both = copy(&flipped, 0);
        assert_eq!(Model::of(&mut open(&flipped)).await.unwrap(), model, "byte {at}");
        if at % 512 < 20 {
            both.flip_bit(Path::new(MANIFEST), (at ^ 512) * 8);
            assert_corrupt(&both, "both copies").await;
        }
    }
}

#[tokio::test]
async fn a_whole_header_that_cannot_be_decoded_is_not_taken_for_damage() {
    let (disk, _) = killed_log(1, 2).await;
    disk.edit(&last_segment(&disk), |bytes| {
        bytes[12] = 0;
        let sum = crc32fast::hash(&bytes[..16]);
        bytes[16..20].copy_from_slice(&sum.to_le_bytes());
    });
    let error = open(&disk).load().await.unwrap_err();
    assert!(!error.is_corruption() && error.to_string().contains("cannot be decoded"), "{error}");
}

#[tokio::test]
async fn a_later_record_shows_damage_that_a_stale_manifest_cannot() {
    let (disk, mut model) = (MemoryDisk::new(0), Model::default());
    let mut wal = open(&disk).segment_bytes(50_000);
    model.write(&mut wal, 1, 1).await;
    let (segment, stale) = (last_segment(&disk), disk.contents(Path::new(MANIFEST)).unwrap());
    let used = disk.contents(&segment).unwrap().iter().rposition(|byte| *byte != 0).unwrap();
    model.write(&mut wal, 2, 3).await;
    disk.kill();
    disk.edit(Path::new(MANIFEST), |bytes| *bytes = stale);
    assert_eq!(Model::of(&mut open(&copy(&disk, 0))).await.unwrap(), model);
    disk.flip_bit(&segment, (used as u64 + 20) * 8);
    assert_corrupt(&disk, "the second of four records").await;
}

#[tokio::test]
async fn a_manifest_from_before_the_last_segment_is_an_error() {
    let (disk, mut model) = killed_log(1, 1).await;
    let (stale, first) = (disk.contents(Path::new(MANIFEST)).unwrap(), last_segment(&disk));
    let mut wal = open(&disk);
    for seed in 0..100 {
        if last_segment(&disk) == first {
            model.write(&mut wal, seed, 1).await;
        }
    }
    disk.kill();
    disk.edit(Path::new(MANIFEST), |bytes| *bytes = stale);
    assert_corrupt(&disk, "an old manifest").await;
}

#[tokio::test]
async fn damage_after_the_start_is_found_by_the_read() {
    let (disk, mut model) = (MemoryDisk::new(0), Model::default());
    let mut wal = open(&disk);
    model.write(&mut wal, 3, 1).await;
    disk.flip_bit(&last_segment(&disk), 100 * 8);
    assert!(Model::of(&mut wal).await.unwrap_err().is_corruption());
}

#[tokio::test]
async fn a_newer_format_is_named_as_such() {
    let (disk, _) = killed_log(1, 2).await;
    disk.edit(Path::new(MANIFEST), |bytes| {
        bytes[8] = 2;
        let end = 20 + usize::from(bytes[12]);
        let sum = crc32fast::hash(&[&bytes[..16], &bytes[20..end]].concat());
        bytes[16..20].copy_from_slice(&sum.to_le_bytes());
    });
    let error = open(&disk).load().await.unwrap_err();
    assert!(matches!(error, StorageError::NewerFormat { found: 2, .. }), "{error}");
}
