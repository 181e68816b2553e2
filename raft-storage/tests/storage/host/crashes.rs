//! Whatever interrupts a record, each group comes back with its write or without it.

use std::path::Path;
use std::sync::atomic::Ordering::SeqCst;

use raft_proto::GroupId;
use raft_storage::HostLog;
use raft_storage::disk::MemoryDisk;

use super::model::*;
use crate::descriptors::Scarce;
use crate::model::copy;

#[tokio::test(start_paused = true)]
async fn both_logs_read_back_what_was_written() {
    for seed in 0..8 {
        let disk = MemoryDisk::new(seed);
        let on_disk = log_on(disk.process()).segment_bytes(500 << seed);
        let log = if seed == 7 { HostLog::in_memory() } else { on_disk };
        log.open(HOST, false).await.unwrap();
        let mut host = Host::default();
        for round in 0..100 {
            host.write(&log, seed * 1000 + round, 1).await;
            if round % 20 == 19 {
                log.close().await.unwrap();
                log.open(HOST, false).await.unwrap();
            }
            assert_eq!(Host::of(&log).await.unwrap(), host, "seed {seed}, round {round}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_crash_at_any_disk_operation_loses_no_acknowledged_write() {
    let (mut torn, mut dropped) = (0, 0);
    for (seed, operations) in (0..2).flat_map(|seed| (0..330).map(move |at| (seed, at))) {
        let disk = MemoryDisk::new(seed * 1000 + operations);
        disk.fail_after(operations);
        let (mut host, mut failed) = (Host::default(), Vec::new());
        if let Ok(log) = try_open(&disk).await {
            let mut rng = fastrand::Rng::with_seed(seed);
            while failed.is_empty() {
                failed = host.round(&log, &mut rng).await;
            }
        }
        // The recovery is interrupted too.
        for again in [false, true] {
            match seed == 0 || again {
                true => torn += u32::from(disk.power_loss().torn),
                false => disk.kill(),
            }
            disk.fail_after(operations % 11);
            let _ = try_open(&disk).await;
        }
        disk.kill();
        let mut found = Host::of(&open(&disk).await).await.unwrap();
        host.assert_allows(&found, failed, &format!("seed {seed}, operation {operations}"));
        dropped += u32::from(
            segments(&disk).first().is_some_and(|it| !it.ends_with("host-0000000000000000.wal")),
        );

        disk.power_loss();
        let log = open(&disk).await;
        assert_eq!(Host::of(&log).await.unwrap(), found, "what was loaded is durable");
        found.write(&log, operations, 2).await;
        disk.power_loss();
        assert_eq!(Host::of(&open(&disk).await).await.unwrap(), found);
    }
    assert!(torn > 20 && dropped > 100, "{torn} runs tore a write, and {dropped} cleaned");
}

#[tokio::test(start_paused = true)]
async fn a_last_record_torn_at_any_byte_is_cut_for_every_group_and_damages_none() {
    let (disk, mut before) = (MemoryDisk::new(0), Host::default());
    let log = open(&disk).await;
    let (mut first, mut second) = (log.store(GroupId(1)), log.store(GroupId(2)));
    before.group(1).append(&mut first, b"one").await.unwrap();
    let (segment, manifest) = (segments(&disk).remove(0), Path::new("data/raft.manifest"));
    let (old, old_manifest) = (disk.contents(&segment).unwrap(), disk.contents(manifest).unwrap());
    let (mut one, mut two) = (before.group(1).clone(), Group::default());
    tokio::try_join!(one.append(&mut first, b"more"), two.append(&mut second, b"two")).unwrap();
    let new = disk.contents(&segment).unwrap();
    let changed = |at: &usize| old[*at] != new[*at];
    let (start, end) =
        ((0..new.len()).find(changed).unwrap(), (0..new.len()).rfind(changed).unwrap());
    assert!(end - start > 100);

    for (cut, tear) in (start..=end).flat_map(|cut| (0..4).map(move |tear| (cut, tear))) {
        // The power went before the sync returned, so the manifest is the one from before.
        let torn = copy(&disk, 0);
        torn.edit(manifest, |bytes| bytes.clone_from(&old_manifest));
        torn.edit(&segment, |bytes| match tear {
            0 => bytes.truncate(cut),
            1 => bytes[cut..].fill(0),
            2 => bytes[start..=cut].fill(0),
            _ => bytes[cut..(cut + 24).min(end + 1)].fill(0),
        });
        let log = open(&torn).await;
        let mut host = Host::of(&log).await.unwrap();
        assert_eq!(host, before, "cut at {cut}, tear {tear}");
        host.write(&log, cut as u64, 1).await;
        torn.power_loss();
        assert_eq!(Host::of(&open(&torn).await).await.unwrap(), host);
    }
}

#[tokio::test(start_paused = true)]
async fn a_failed_sync_stops_every_group_and_its_cached_pages_are_not_trusted() {
    for seed in 0..20 {
        let (disk, mut host) = (MemoryDisk::new(seed), Host::default());
        let log = open(&disk).await;
        host.write(&log, seed, 5).await;
        settle().await;
        disk.fail_next_sync();
        host.group(7).append(&mut log.store(GroupId(7)), &[7; 900]).await.unwrap_err();
        for group in [GroupId(0), GroupId(8), GroupId::DIRECTORY] {
            let error = log.store(group).check().await.unwrap_err();
            assert!(error.to_string().contains("the sync failed"), "{error}");
            assert!(!error.is_corruption());
            Group::default().vote(&mut log.store(group)).await.unwrap_err();
        }

        disk.kill();
        let log = open(&disk).await;
        let mut found = Host::of(&log).await.unwrap();
        host.assert_allows(&found, vec![(GroupId(7), Group::default())], "after the restart");
        found.write(&log, seed, 2).await;
        disk.power_loss();
        assert_eq!(Host::of(&open(&disk).await).await.unwrap(), found, "seed {seed}");
    }
}

#[tokio::test(start_paused = true)]
async fn writes_and_cleaning_go_on_whichever_descriptors_are_refused() {
    for seed in 0..20 {
        let (disk, mut host) = (MemoryDisk::new(seed), Host::default());
        let scarce = Scarce::new(&disk);
        let log = log_on(scarce.clone());
        log.open(HOST, false).await.unwrap();
        host.write(&log, seed, 10).await;
        scarce.refusals.store(fastrand::Rng::with_seed(seed).u32(..), SeqCst);
        churn(&log, 40_000).await.unwrap();
        scarce.refusals.store(0, SeqCst);
        settle().await;
        let usage = log.usage();
        assert!(usage.file_bytes < 2 * usage.live_bytes + 2 * SEGMENT_BYTES, "{usage:?}");
        disk.power_loss();
        assert_eq!(Host::of(&open(&disk).await).await.unwrap(), host, "seed {seed}");
    }
}
