//! Whatever interrupts a write, the log comes back with it or without it, and with all before it.

use std::path::Path;

use raft_storage::disk::MemoryDisk;
use raft_storage::{LogStore, MemoryStore};

use crate::model::{Model, copy, killed_log, last_segment, open};

#[tokio::test]
async fn both_stores_read_back_what_was_written() {
    for seed in 0..20 {
        let disk = MemoryDisk::new(seed);
        let (mut wal, mut memory) =
            (open(&disk).segment_bytes(500 << (seed % 10)), MemoryStore::new());
        let (mut model, mut rng) = (Model::default(), fastrand::Rng::with_seed(seed));
        for _ in 0..150 {
            let (state, entries) = model.step(&mut rng);
            wal.write(state, entries.clone()).await.unwrap();
            memory.write(state, entries).await.unwrap();
            assert_eq!(Model::of(&mut wal).await.unwrap(), model, "seed {seed}");
            assert_eq!(Model::of(&mut memory).await.unwrap(), model, "seed {seed}");
        }
    }
}

#[tokio::test]
async fn a_last_batch_cut_at_any_byte_is_dropped_and_the_log_goes_on() {
    let (disk, mut before) = (MemoryDisk::new(0), Model::default());
    let mut wal = open(&disk).segment_bytes(8000);
    before.write(&mut wal, 1, 4).await;
    let (segment, manifest) = (last_segment(&disk), Path::new("data/raft.manifest"));
    let (old, old_manifest) = (disk.contents(&segment).unwrap(), disk.contents(manifest).unwrap());
    let mut after = before.clone();
    after.write(&mut wal, 3, 1).await;
    let new = disk.contents(&segment).unwrap();
    let changed = |at: &usize| old[*at] != new[*at];
    let (start, end) =
        ((0..new.len()).find(changed).unwrap(), (0..new.len()).rfind(changed).unwrap());
    assert!(end - start > 100);

    for (cut, tear) in (start..=end).flat_map(|cut| [(cut, 0), (cut, 1), (cut, 2)]) {
        // The power went before the sync returned, so the manifest is the one from before.
        let torn = copy(&disk, 0);
        torn.edit(manifest, |bytes| bytes.clone_from(&old_manifest));
        torn.edit(&segment, |bytes| match tear {
            0 => bytes.truncate(cut),
            1 => bytes[cut..].fill(0),
            _ => bytes[start..=cut].fill(0),
        });
        let mut wal = open(&torn);
        let mut model = Model::of(&mut wal).await.unwrap();
        assert_eq!(model, before, "cut at {cut}, tear {tear}");
        model.write(&mut wal, cut as u64, 1).await;
        torn.power_loss();
        assert_eq!(Model::of(&mut open(&torn)).await.unwrap(), model);
    }
}

/// Writes until the disk fails, and returns the log without and with the failed write.
async fn write_until_failure(disk: &MemoryDisk, mut model: Model, seed: u64) -> [Model; 2] {
    let (mut wal, mut rng) = (open(disk), fastrand::Rng::with_seed(seed));
    for _ in 0..25 {
        let before = model.clone();
        let (state, entries) = model.step(&mut rng);
        if wal.write(state, entries).await.is_err() {
            return [before, model];
        }
    }
    [model.clone(), model]
}

#[tokio::test]
async fn a_crash_at_any_disk_operation_loses_no_acknowledged_write() {
    let mut torn = 0;
    for (seed, operations) in (0..8).flat_map(|seed| (0..140).map(move |at| (seed, at))) {
        let disk = MemoryDisk::new(seed * 1000 + operations);
        disk.fail_after(operations);
        let allowed = write_until_failure(&disk, Model::default(), seed).await;
        // The recovery is interrupted too.
        for _ in 0..2 {
            match seed % 2 {
                0 => torn += u32::from(disk.power_loss().torn),
                _ => disk.kill(),
            }
            disk.fail_after(operations % 7);
            let _ = open(&disk).load().await;
        }
        disk.kill();
        let mut model = Model::of(&mut open(&disk)).await.unwrap();
        assert!(allowed.contains(&model), "seed {seed}, operation {operations}");

        disk.power_loss();
        let mut wal = open(&disk);
        assert_eq!(Model::of(&mut wal).await.unwrap(), model, "what was loaded is durable");
        model.write(&mut wal, operations, 3).await;
        disk.power_loss();
        assert_eq!(Model::of(&mut open(&disk)).await.unwrap(), model);
    }
    assert!(torn > 5, "only {torn} writes were torn");
}

#[tokio::test]
async fn a_failed_sync_stops_the_log_and_its_cached_pages_are_not_trusted() {
    for seed in 0..40 {
        let (disk, mut model) = killed_log(seed, 5).await;
        let mut wal = open(&disk);
        wal.load().await.unwrap();
        disk.fail_next_sync();
        let (state, entries) = model.step(&mut fastrand::Rng::with_seed(seed));
        wal.write(state, entries.clone()).await.unwrap_err();
        let again = wal.write(state, entries).await.unwrap_err();
        assert!(again.to_string().contains("an earlier write failed"), "{again}");

        disk.kill();
        let mut wal = open(&disk);
        let mut model = Model::of(&mut wal).await.unwrap();
        model.write(&mut wal, seed, 2).await;
        disk.power_loss();
        assert_eq!(Model::of(&mut open(&disk)).await.unwrap(), model, "seed {seed}");
    }
}

#[tokio::test]
async fn a_log_that_filled_its_disk_goes_on_once_there_is_room() {
    for room in (0..2500).step_by(37) {
        let disk = MemoryDisk::new(room);
        disk.set_capacity(Some(room));
        let allowed = write_until_failure(&disk, Model::default(), 1).await;
        assert_ne!(allowed[0], allowed[1], "the disk did not fill");
        disk.kill();
        disk.repair();
        let mut wal = open(&disk);
        let mut model = Model::of(&mut wal).await.unwrap();
        assert!(allowed.contains(&model));
        model.write(&mut wal, 2, 3).await;
        assert_eq!(Model::of(&mut wal).await.unwrap(), model);
    }
}

#[tokio::test]
async fn compacted_segments_are_deleted() {
    let (disk, model) = killed_log(3, 2000).await;
    assert!(model.state.unwrap().last.0 > 1000);
    assert!(disk.used() < 30_000, "{} bytes remain", disk.used());
}
